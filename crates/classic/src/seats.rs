//! What `dekker` and `peterson` share: which of the two a thread is, and who wants the lock.
//!
//! The textbooks number the threads 0 and 1. Here the first two threads to use a lock take those
//! numbers for good. That one compare-and-swap is no part of either algorithm.

use super::Refusal;
use crate::sys::atomic::Ordering::{Relaxed, SeqCst};
use crate::sys::atomic::{AtomicBool, AtomicU32};
#[cfg(not(loom))]
use crate::sys::thread_id;

/// Relaxed for `threads` throughout: each is written once, and publishes nothing.
#[derive(Default)]
pub struct Seats {
    threads: [AtomicU32; 2],
    pub wants: [AtomicBool; 2],
}

impl Seats {
    pub fn admit(&self) -> Result<(), Refusal> {
        let me = thread_id();
        let take = |seat: &AtomicU32| match seat.load(Relaxed) {
            0 => seat.compare_exchange(0, me, Relaxed, Relaxed).is_ok(),
            thread => thread == me,
        };
        let seat = self.threads.iter().position(take).ok_or(Refusal::ThirdThread)?;
        // Both algorithms would let their holder in again. Relaxed: only this thread writes it.
        if self.wants[seat].load(Relaxed) { Err(Refusal::AlreadyHeld) } else { Ok(()) }
    }

    /// The numbers of this thread, which must have been admitted, and of the other.
    pub fn me_and_other(&self) -> (usize, usize) {
        if self.threads[0].load(Relaxed) == thread_id() { (0, 1) } else { (1, 0) }
    }

    pub fn set_wants(&self, seat: usize, wants: bool) {
        // SeqCst: a later load must not pass this store, or both threads miss each other.
        self.wants[seat].store(wants, SeqCst);
        fence_for_loom();
    }
}

/// Call this after a `SeqCst` store. loom treats such accesses as `AcqRel`, but does model a fence.
pub fn fence_for_loom() {
    #[cfg(loom)]
    crate::sys::atomic::fence(SeqCst);
}

/// The model in `sys` gives every thread the same id.
#[cfg(loom)]
fn thread_id() -> u32 {
    loom::thread_local!(static ID: u32 = LAST.fetch_add(1, Relaxed) + 1);
    static LAST: core::sync::atomic::AtomicU32 = core::sync::atomic::AtomicU32::new(0);
    ID.with(|id| *id)
}
