//! The policy of condition variables and barriers: how long a waiter spins before it sleeps.
//!
//! It never yields first. That would be faster with more threads than CPUs, but a sandbox may kill
//! the process for `sched_yield`.

use super::SpinHistory;
use super::settings::{MIN_SIGNAL_SPIN, SIGNAL_SPIN};

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct SignalHints {
    spins: SpinHistory,
}

impl SignalHints {
    /// How long a waiter may spin.
    #[inline]
    pub fn spin(&self) -> u64 {
        let budget = self.spins.budget(SIGNAL_SPIN.get());
        if budget >= MIN_SIGNAL_SPIN.get() { budget } else { 0 }
    }

    /// Records whether a wait ended without a sleep.
    #[inline]
    pub fn record(&self, succeeded: bool) {
        self.spins.record(succeeded);
    }
}
