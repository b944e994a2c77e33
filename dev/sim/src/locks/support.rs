//! What the reference locks share: spinning, futex calls and padding.

use rlock_core::sys;

/// Spins until `done`, for as long as that takes.
pub fn spin_until(mut done: impl FnMut() -> bool) {
    while !done() {
        crate::engine::pause_uncounted();
    }
}

/// Keeps a value in a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
pub struct OwnLine<T>(pub T);

pub fn sleep(word: &sys::atomic::AtomicU32, expected: u32) {
    sys::wait(word, expected, sys::ANY_CHANNEL, None);
}

pub fn wake(word: &sys::atomic::AtomicU32, count: u32) {
    sys::wake(sys::FutexWord::address(word), count, sys::ANY_CHANNEL);
}
