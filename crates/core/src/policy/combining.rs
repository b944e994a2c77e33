//! When a mutex's calls are combined. That pays where a crowd waits to move much data.
//!
//! 1. **Begin** when a function is slow, and its caller had waited for several as slow.
//! 2. **Go on** while each combiner finds several requests to serve.
//!
//! Otherwise a call just locks and unlocks. Times are in [`sys::ticks`], about nanoseconds.

use super::poll;
use super::settings::{CALL_CROWD, CALL_GAP, LONGEST_GAP, SLOW_CALL, SPIN};
use crate::sys;

/// One call that could not take the uncontended path.
pub struct Visit {
    arrived: u64,
    /// The largest that it has seen.
    crowd: u64,
    begins: bool,
}

impl Visit {
    #[inline]
    pub fn arrive() -> Self {
        Self { arrived: sys::ticks(), crowd: 0, begins: false }
    }

    /// Where to post a request, or `None` to wait for the lock. `crowd` counts the holder and the
    /// posted requests, or is 0 while calls are not combined.
    #[inline]
    pub fn place(&mut self, crowd: u32) -> Option<u32> {
        // Later than this, the holder is slow or is not running. The mutex knows how to wait for that.
        let posts = crowd != 0 && (self.crowd == 0 || self.waited() < SPIN.get());
        self.crowd = self.crowd.max(crowd.into());
        posts.then(sys::thread_id)
    }

    /// Returns when the request is claimed, or it is time to withdraw it and look at the mutex.
    #[inline]
    pub fn wait(&self, is_claimed: impl FnMut() -> bool) {
        // Each look at the mutex takes its cache line from the holder.
        let gap = (self.waited() / 2).max(self.crowd * CALL_GAP.get());
        poll(gap.min(LONGEST_GAP.get()), is_claimed);
    }

    /// Runs the caller's own function, with the lock held.
    #[inline]
    pub fn run_own(&mut self, function: impl FnOnce()) {
        let waited = self.waited();
        function();
        if waited >= CALL_CROWD.get() * SLOW_CALL.get() && sys::may_spin() {
            let took = self.waited().wrapping_sub(waited);
            self.begins = (SLOW_CALL.get()..=waited / CALL_CROWD.get()).contains(&took);
        }
    }

    /// Whether later calls should post their requests, now that this one has served so many.
    #[inline]
    pub fn combines_after(&self, served: u64) -> bool {
        self.begins || served >= CALL_CROWD.get()
    }

    fn waited(&self) -> u64 {
        sys::ticks().wrapping_sub(self.arrived)
    }
}
