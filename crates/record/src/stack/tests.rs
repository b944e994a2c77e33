//! Compares walks with libgcc's unwinder, which the test program has.

use core::ffi::{CStr, c_int, c_void};
use core::hint::black_box;
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use super::caller::Caller;
use super::memory::{Memory, PAGE};
use super::modules::Module;
use super::registers::Registers;
use super::rules::Rule;
use super::tables::Tables;
use super::walk::BriefStack;
use crate::format::{BRIEF_FRAMES, mix};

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
    // The second read finds the sizes in the cache, and the third finds their shape.
    for _ in 0..3 {
        let (mut brief, mut addresses) = (BriefStack([1; _]), expected[1..].iter());
        brief.read(expected[1]);
        assert_eq!(
            brief.0,
            [0; BRIEF_FRAMES].map(|_| addresses.next().map_or(0, |it| it.address as u64))
        );
    }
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
fn one_call_at_one_depth_is_read_under_each_of_its_callers() {
    #[inline(never)]
    fn call() {
        assert_same(three_walks());
    }
    #[inline(never)]
    fn below<const BYTES: usize>(next: fn()) {
        let room = black_box([0u8; BYTES]);
        next();
        black_box(&room);
    }
    below::<64>(|| below::<512>(call));
    below::<512>(|| below::<64>(call));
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

/// Loads one of glibc's libraries that this program does not need, and finds a function in it.
fn load(library: &CStr, function: &CStr) -> (*mut c_void, usize) {
    // SAFETY: C strings.
    unsafe {
        let handle = libc::dlopen(library.as_ptr(), libc::RTLD_NOW);
        assert!(!handle.is_null());
        (handle, libc::dlsym(handle, function.as_ptr()).addr())
    }
}

#[test]
fn the_loaders_list_gives_the_same_modules() {
    let (_, loaded_later) = load(c"libresolv.so.2", c"ns_initparse");
    let unloadable = |address| Module::containing(address).unwrap().may_be_unloaded();
    assert_eq!([libc::qsort as *const () as usize, loaded_later].map(unloadable), [false, true]);
    for address in [Registers::here().address, libc::qsort as *const () as usize, loaded_later, 1] {
        let [fast, listed] = [Module::containing, Module::find_in_list]
            .map(|find| find(address).map(|it| (it.bias, it.table_index())));
        assert_eq!((fast, fast.is_some()), (listed, address != 1));
    }
}

#[test]
fn a_module_is_found_while_another_thread_has_the_loaders_lock() {
    extern "C" fn with_lock(_: *mut libc::dl_phdr_info, _: usize, code: *mut c_void) -> c_int {
        let (code, (sender, receiver)) = (code.addr(), mpsc::channel());
        thread::spawn(move || sender.send(Module::find_in_list(code).is_some()));
        if receiver.recv_timeout(Duration::from_secs(60)) == Ok(true) { 1 } else { -1 }
    }
    let (_, code) = load(c"libresolv.so.2", c"ns_initparse");
    // SAFETY: `with_lock` reads neither pointer.
    assert_eq!(unsafe { libc::dl_iterate_phdr(Some(with_lock), code as *mut c_void) }, 1);
}

#[test]
fn a_module_is_found_while_others_come_and_go() {
    let churn = |library, function| {
        for _ in 0..200 {
            let (handle, code) = load(library, function);
            let expected = Module::containing(code).unwrap().bias;
            for _ in 0..20 {
                assert_eq!(Module::find_in_list(code).map(|it| it.bias), Some(expected));
                assert!(Module::find_in_list(1).is_none());
            }
            // SAFETY: nothing of the library's is in use.
            unsafe { libc::dlclose(handle) };
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| churn(c"libBrokenLocale.so.1", c"__ctype_get_mb_cur_max"));
        scope.spawn(|| churn(c"libnss_compat.so.2", c"_nss_compat_setpwent"));
    });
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
