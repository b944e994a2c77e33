//! Where a thread sleeps until another unparks it: a semaphore that holds at most one permit.

use super::Semaphore;
use crate::{Deadline, sys};

/// An `unpark` that comes before `park` is remembered, and several count as one. `park` never
/// returns without cause, and its thread may then free the parker at once.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Parker(Semaphore);

impl Parker {
    sys::zeroed_new! {
        /// A parker with no `unpark` pending.
    }

    #[inline]
    pub fn park(&self) {
        self.0.acquire();
    }

    /// Returns false if the deadline passed first.
    #[inline]
    pub fn park_until(&self, deadline: Option<Deadline>) -> bool {
        self.0.acquire_until(deadline)
    }

    /// Consumes a pending `unpark`, if there is one.
    #[inline]
    pub fn try_park(&self) -> bool {
        self.0.try_acquire()
    }

    /// The thread that consumes this sees what the caller wrote before it.
    #[inline]
    pub fn unpark(&self) {
        self.0.release_only_one();
    }
}
