//! Reads words that may not be mapped: unwind tables, frame pointers and cached sizes can all be wrong.
//!
//! The kernel is asked about each page first. Its answers are kept only for a thread's own stack,
//! which lasts as long as the thread. Any other stack, such as a coroutine's, may be unmapped.

use core::ptr::with_exposed_provenance;

use rlock_core::sys::{process_id, thread_id};

use crate::errno::keeping_errno;
use crate::format::{Word, mix};

/// The smallest page size of any platform.
pub(super) const PAGE: usize = 4096;
pub(super) const WORD: usize = size_of::<usize>();

/// For each thread: the top of a hash of its id and stack, and below that how many pages at the top
/// of the stack are known to be readable. Threads that share an entry only ask the kernel again.
static OWN_STACKS: [Word; 4096] = [const { Word::zero() }; 4096];
const MAX_OWN_PAGES: usize = 0xff;
/// An address near the top of the main thread's stack.
static MAIN_STACK: Word = Word::zero();

pub(super) fn find_main_stack() {
    // SAFETY: no preconditions. The kernel puts the random bytes above the first frame.
    MAIN_STACK.set(unsafe { libc::getauxval(libc::AT_RANDOM) });
}

#[repr(C, packed)]
struct Unaligned(usize);

/// A range of memory that is known to be readable, for the length of one walk.
#[derive(Clone, Copy)]
pub(super) struct Memory {
    start: usize,
    /// The offset of the last word in the range.
    last: usize,
}

impl Memory {
    /// # Safety
    /// The byte at `address` is readable.
    #[inline]
    pub unsafe fn around(address: usize) -> Self {
        Self { start: address & !(PAGE - 1), last: PAGE - WORD }
    }

    #[inline]
    pub fn read(&mut self, address: usize) -> Option<usize> {
        if !self.contains(address) {
            *self = Self::find(address)?;
        }
        // SAFETY: the word is in the readable range. `read_unaligned` would copy it to a temporary,
        // which a wrong address could overlap.
        Some(unsafe { with_exposed_provenance::<Unaligned>(address).read_volatile() }.0)
    }

    #[inline]
    fn contains(self, address: usize) -> bool {
        address.wrapping_sub(self.start) <= self.last
    }

    /// A readable range with the word at `address` in it.
    #[inline(never)]
    pub fn find(address: usize) -> Option<Self> {
        let page = address & !(PAGE - 1);
        Self::own_stack_down_to(page)
            .or_else(|| is_readable(page).then_some(Self { start: page, last: PAGE - WORD }))
            .filter(|range| range.contains(address))
    }

    /// The top of this thread's stack, if every page from there down to `page` is readable. A guard
    /// page or a gap lies under the stack, so no other memory passes this test.
    #[inline]
    fn own_stack_down_to(page: usize) -> Option<Self> {
        let thread = thread_id();
        // SAFETY: no preconditions. libc keeps a thread's descriptor at the top of its stack.
        let descriptor = || unsafe { libc::pthread_self() } as usize;
        let top = if thread == process_id() { MAIN_STACK.get() as usize } else { descriptor() };
        let end = (top | (PAGE - 1)).checked_add(1)?;
        let needed = end.checked_sub(page)? / PAGE;
        if !(1..=MAX_OWN_PAGES).contains(&needed) {
            return None;
        }
        let entry = &OWN_STACKS[thread as usize % OWN_STACKS.len()];
        let tag = mix(u64::from(thread) << 40, top as u64) as usize & !MAX_OWN_PAGES;
        let mut known =
            Some(entry.get() as usize ^ tag).filter(|&it| it <= MAX_OWN_PAGES).unwrap_or(0);
        while known < needed && is_readable(end - (known + 1) * PAGE) {
            known += 1;
            entry.set((tag | known) as u64);
        }
        (known >= needed).then(|| Self { start: end - known * PAGE, last: known * PAGE - WORD })
    }
}

/// A futex wait reads its word first, and fails at once if that is unreadable or has another value.
/// Sandboxes allow this call, since every lock makes it.
#[cold]
fn is_readable(page: usize) -> bool {
    const UNLIKELY_VALUE: u32 = 0x9e37_79b9;
    const WAIT: i32 = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    let no_time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel checks the address and writes nothing, and `errno` is this thread's.
    keeping_errno(|| unsafe {
        libc::syscall(libc::SYS_futex, page, WAIT, UNLIKELY_VALUE, &raw const no_time) == 0
            || matches!(*libc::__errno_location(), libc::EAGAIN | libc::ETIMEDOUT)
    })
}
