//! A lock for a few instructions of bookkeeping, which tells its holder when a `fork` has happened.
//!
//! The word is a three-state futex lock, below the stamp of the process that used it last (see
//! `sys::process_stamp`). A word with another stamp counts as free: its holder, if any, does not
//! exist in this process.

use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{self, ANY_CHANNEL, FutexWord};
use crate::wait::{self, settings::FORK_LOCK_SPIN};

const LOCKED: u32 = 1;
const SLEEPERS: u32 = 2;
const PID_SHIFT: u32 = 2;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct ForkLock(AtomicU32);

pub struct Guard<'a> {
    lock: &'a ForkLock,
    free: u32,
    /// This process has not held the lock before, so the data may describe its parent's threads.
    pub inherited: bool,
}

impl ForkLock {
    sys::zeroed_new! {
        /// A lock that no process has used.
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_> {
        let free = sys::process_stamp() << PID_SHIFT;
        // Acquire: sees the last holder's writes.
        let taken = self.0.compare_exchange(free, free | LOCKED, Acquire, Relaxed).is_ok();
        Guard { lock: self, free, inherited: !taken && self.lock_slow(free) }
    }

    /// Whether this process has held the lock before, and nobody holds it now.
    pub fn is_ours_and_free(&self) -> bool {
        // Acquire: sees the clean-up that the first holder did.
        self.0.load(Acquire) == sys::process_stamp() << PID_SHIFT
    }

    /// Runs `clean_up` if this process has never held the lock. Other callers wait for it.
    #[inline]
    pub(crate) fn once_per_process(&self, clean_up: impl FnOnce()) {
        if !self.is_ours_and_free() {
            let guard = self.lock();
            if guard.inherited {
                clean_up();
            }
        }
    }

    /// Returns whether the word was another process's.
    #[cold]
    fn lock_slow(&self, free: u32) -> bool {
        let contended = free | LOCKED | SLEEPERS;
        let is_held = |word| word | SLEEPERS == contended;
        // Relaxed: the exchange below decides.
        wait::poll(wait::budget(0, FORK_LOCK_SPIN.get()), || !is_held(self.0.load(Relaxed)));
        // Acquire, here and below: sees the last holder's writes.
        if self.0.compare_exchange(free, free | LOCKED, Acquire, Relaxed).is_ok() {
            return false;
        }
        loop {
            let word = self.0.swap(contended, Acquire);
            if !is_held(word) {
                return word != free;
            }
            sys::wait(&self.0, contended, ANY_CHANNEL, None);
        }
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        let address = self.lock.0.address();
        // Release: publishes this hold's writes. The lock may be freed from here on.
        if self.lock.0.swap(self.free, Release) & SLEEPERS != 0 {
            sys::wake(address, 1, ANY_CHANNEL);
        }
    }
}
