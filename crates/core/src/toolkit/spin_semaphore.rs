//! A semaphore that is only its count of permits. A waiter backs off, then yields; it never sleeps.

use super::Overflow;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::wait::settings::SPIN_BEFORE_YIELDS;
use crate::{Deadline, sys, wait};

/// It works across processes, and does not bound a wait. Zero bytes are one with no permits.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct SpinSemaphore(AtomicU32);

impl SpinSemaphore {
    #[cfg(not(loom))]
    pub const fn new(permits: u32) -> Self {
        Self(AtomicU32::new(permits))
    }

    /// A snapshot.
    pub fn permits(&self) -> u32 {
        // Relaxed: guards nothing.
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn try_acquire(&self) -> bool {
        // Acquire: sees what was written before the releases.
        self.0.fetch_update(Acquire, Relaxed, |permits| permits.checked_sub(1)).is_ok()
    }

    #[inline]
    pub fn acquire(&self) {
        self.acquire_until(None);
    }

    /// Returns false if the deadline passed first. A free permit is taken whatever the deadline.
    #[inline]
    pub fn acquire_until(&self, deadline: Option<Deadline>) -> bool {
        self.try_acquire() || self.acquire_slow(deadline)
    }

    /// Adds `permits`, unless that would make more than `u32::MAX`.
    #[inline]
    pub fn release(&self, permits: u32) -> Result<(), Overflow> {
        self.release_bounded(permits, u32::MAX)
    }

    /// Adds `permits`, unless that would make more than `bound`.
    #[inline]
    pub fn release_bounded(&self, permits: u32, bound: u32) -> Result<(), Overflow> {
        let add = |old: u32| old.checked_add(permits).filter(|&new| new <= bound);
        // Release: publishes this thread's writes.
        self.0.fetch_update(Release, Relaxed, add).map(drop).map_err(|_| Overflow)
    }

    #[cold]
    fn acquire_slow(&self, deadline: Option<Deadline>) -> bool {
        let attempt = || (self.permits() != 0).then(|| self.try_acquire());
        let mut is_taken = wait::contend(SPIN_BEFORE_YIELDS.get(), attempt);
        while !is_taken && !deadline.is_some_and(Deadline::has_passed) {
            sys::yield_now();
            is_taken = self.try_acquire();
        }
        is_taken
    }
}
