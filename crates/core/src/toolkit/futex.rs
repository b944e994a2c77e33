//! The futex, for the threads of one process. It orders no memory: the word's own accesses must.

use crate::Deadline;
pub use crate::sys::Wait;
use crate::sys::atomic::AtomicU32;
use crate::sys::{self, ANY_CHANNEL, Address, EVERYONE};

/// Sleeps if `word` holds `expected`. It can return without cause, so call it in a loop.
pub fn wait(word: &AtomicU32, expected: u32, deadline: Option<Deadline>) -> Wait {
    sys::wait(word, expected, ANY_CHANNEL, deadline)
}

/// Wakes up to `count` threads, and returns how many. `word` is not read, so it may dangle.
pub fn wake(word: *const AtomicU32, count: u32) -> u32 {
    match count {
        // The kernel would wake one.
        0 => 0,
        _ => sys::wake(Address(word.addr()), count.min(EVERYONE), ANY_CHANNEL),
    }
}
