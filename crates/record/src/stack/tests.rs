//! Compares walks with libgcc's unwinder, which the test program has.

use core::ffi::{c_int, c_void};
use core::hint::black_box;
use std::sync::Mutex;

use super::caller::Caller;
use super::memory::{Memory, PAGE};
use super::modules::Module;
use super::registers::Registers;
use super::rules::Rule;
use super::tables::Tables;
use crate::format::mix;

unsafe extern "C" {
    fn _Unwind_Backtrace(
        step: extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        state: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetIP(context: *mut c_void) -> usize;
    fn _Unwind_GetCFA(context: *mut c_void) -> usize;
}

/// The stack from this function's caller up: by libgcc, by the tables, and by the cache.
#[inline(never)]
fn three_walks() -> [Vec<u64>; 3] {
    extern "C" fn step(context: *mut c_void, frames: *mut c_void) -> c_int {
        // SAFETY: libgcc's own context, and the argument from below.
        unsafe {
            let frame = Caller { address: _Unwind_GetIP(context), stack: _Unwind_GetCFA(context) };
            (*frames.cast::<Vec<Caller>>()).extend((frame.address != 0).then_some(frame));
        }
        0
    }
    super::prepare();
    let mut expected = Vec::<Caller>::new();
    // SAFETY: `step` takes this argument.
    unsafe { _Unwind_Backtrace(step, (&raw mut expected).cast()) };
    let [unwound, cached] = [Caller::unwind, Caller::walk].map(|walk| {
        let mut frames = [0; 100];
        let count = walk(expected[1], &mut frames);
        frames[..count].to_vec()
    });
    [expected[1..].iter().map(|frame| frame.address as u64).collect(), unwound, cached]
}

#[track_caller]
fn assert_same([expected, unwound, cached]: [Vec<u64>; 3]) {
    assert!(expected.len() > 3);
    assert_eq!((&unwound, &cached), (&expected, &expected));
}

#[test]
fn plain_large_and_realigned_frames_are_read() {
    #[repr(align(256))]
    struct Aligned(#[allow(dead_code)] u8);

    #[inline(never)]
    fn large() -> [Vec<u64>; 3] {
        let buffer = [0u8; 5 * PAGE];
        (black_box(&buffer), three_walks()).1
    }
    #[inline(never)]
    fn realigned(inner: fn() -> [Vec<u64>; 3]) -> [Vec<u64>; 3] {
        let local = Aligned(0);
        black_box((black_box(&local), inner())).1
    }
    [three_walks(), large(), realigned(three_walks), realigned(large)]
        .into_iter()
        .for_each(assert_same);
}

#[test]
fn a_handler_sees_the_interrupted_frames() {
    static WALKS: Mutex<Option<[Vec<u64>; 3]>> = Mutex::new(None);
    extern "C" fn handler(_: c_int) {
        *WALKS.lock().unwrap() = Some(three_walks());
    }
    // SAFETY: the handler runs inside `raise`, where it may allocate.
    unsafe {
        libc::signal(libc::SIGUSR1, handler as *const () as usize);
        libc::raise(libc::SIGUSR1);
    }
    assert_same(WALKS.lock().unwrap().take().unwrap());
}

#[test]
fn the_loaders_list_gives_the_same_modules() {
    for address in [Registers::here().address, libc::qsort as *const () as usize, 1] {
        let [fast, listed] = [Module::containing, Module::find_in_list]
            .map(|find| find(address).map(|it| (it.bias, it.table_index())));
        assert_eq!((fast, fast.is_some()), (listed, address != 1));
    }
}

#[test]
fn a_page_that_is_no_longer_readable_is_not_read() {
    const SIZE: usize = 1 << 16;
    let local = 0u8;
    // SAFETY: `local` is readable, and the mapping is this test's own.
    unsafe {
        let read = |address| Memory::around((&raw const local).addr()).read(address);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let page = libc::mmap(core::ptr::null_mut(), SIZE, libc::PROT_READ, flags, -1, 0);
        assert_eq!(read(page.addr()), Some(0));
        libc::mprotect(page, SIZE, libc::PROT_NONE);
        assert_eq!([page.addr(), 0, 8, usize::MAX].map(read), [None; 4]);
    }
}

#[test]
fn damaged_tables_neither_panic_nor_fault() {
    let here = Registers::here();
    let module = Module::containing(here.address).unwrap();
    let (tables, _) =
        Tables::search_index(module, module.table_index().unwrap(), here.address).unwrap();
    let whole =
        &module.bytes_from(tables.bases.eh_frame.section.unwrap() as usize).unwrap()[..1024];
    let mut callers = 0;
    for round in 0..5000 {
        let mut bytes = whole.to_vec();
        for random in (0..16).map(|change| mix(round << 8, change)) {
            bytes[random as usize % whole.len()] = (random >> 32) as u8;
        }
        let tables = Tables::new(&bytes);
        for entry in tables.entries(0..usize::MAX) {
            let middle = entry.initial_address().wrapping_add(entry.len() / 2) as usize;
            let rule = Rule::from_entry(&tables, &entry, middle);
            // SAFETY: the stack pointer points into this thread's stack.
            let mut memory = unsafe { Memory::around(here.stack) };
            callers += rule.and_then(|rule| rule.apply(here, &mut memory)).iter().len();
        }
    }
    assert!(callers > 0, "no rule survived, so none was tried");
}
