//! How long a waiter for a signal or a barrier spins before it sleeps.

use super::Credit;
use super::settings::SIGNAL_SPIN;

/// A spin that has shrunk below this catches nothing.
const SHORTEST_SPIN: u64 = 1_000;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct SignalHints {
    spins: Credit,
}

impl SignalHints {
    /// How long a waiter may spin.
    #[inline]
    pub fn spin(&self) -> u64 {
        let budget = self.spins.budget(SIGNAL_SPIN.get());
        if budget >= SHORTEST_SPIN { budget } else { 0 }
    }

    /// Whether a wait ended without a sleep.
    #[inline]
    pub fn record(&self, paid: bool) {
        self.spins.record(paid);
    }
}
