//! When a mutex's calls are combined. That helps when many threads wait, and each call touches much
//! data.
//!
//! 1. **Start** when a function is slow, and its caller had waited several times as long as it
//!    took.
//! 2. **Continue** while each combiner finds several requests to run.
//!
//! Otherwise a call just locks and unlocks. Times are in [`sys::ticks`], about nanoseconds.

use crate::sys;
use crate::wait::poll;
use crate::wait::settings::{CALL_BACKOFF, MAX_BACKOFF, MIN_COMBINED_CALLS, SLOW_CALL, SPIN};

/// One call that could not take the uncontended path.
pub struct Waiter {
    arrived: u64,
    /// The most contenders that it has seen.
    contenders: u64,
    starts_combining: bool,
}

impl Waiter {
    #[inline]
    pub fn arrive() -> Self {
        Self { arrived: sys::ticks(), contenders: 0, starts_combining: false }
    }

    /// The slot in which to post a request, or `None` to wait for the lock. `contenders` counts the
    /// holder and the posted requests, or is 0 while calls are not combined.
    #[inline]
    pub fn slot_index(&mut self, contenders: u32) -> Option<u32> {
        // After a whole spin, the holder is slow or is not running. The mutex's own wait handles
        // that better.
        let posts = contenders != 0 && (self.contenders == 0 || self.waited() < SPIN.get());
        self.contenders = self.contenders.max(contenders.into());
        posts.then(sys::thread_id)
    }

    /// Returns when the request is claimed, or it is time to withdraw it and try the mutex.
    #[inline]
    pub fn wait(&self, is_claimed: impl FnMut() -> bool) {
        // Each try at the mutex takes its cache line from the holder, so wait longer in a crowd.
        let pause = (self.waited() / 2).max(self.contenders * CALL_BACKOFF.get());
        poll(pause.min(MAX_BACKOFF.get()), is_claimed);
    }

    /// Runs the caller's own function, with the lock held, and times it to decide whether to start
    /// combining.
    #[inline]
    pub fn run_own(&mut self, function: impl FnOnce()) {
        let waited = self.waited();
        function();
        if waited >= MIN_COMBINED_CALLS.get() * SLOW_CALL.get() && sys::may_spin() {
            let took = self.waited().wrapping_sub(waited);
            self.starts_combining =
                (SLOW_CALL.get()..=waited / MIN_COMBINED_CALLS.get()).contains(&took);
        }
    }

    /// Whether later calls should post requests, now that this one has run `served` of them.
    #[inline]
    pub fn combines_after(&self, served: u64) -> bool {
        self.starts_combining || served >= MIN_COMBINED_CALLS.get()
    }

    fn waited(&self) -> u64 {
        sys::ticks().wrapping_sub(self.arrived)
    }
}
