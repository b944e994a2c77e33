//! The semaphore's policy: when a waiter spins, and when a newcomer gives way. Any bytes are safe
//! here.

use super::Semaphore;
use crate::mutex::hints::{RESERVED, STARVING};
use crate::mutex::{Waiters, fairness};
use crate::sys::{self, Wait};
use crate::wait::settings::{SEMAPHORE_NO_SPIN_SLEEPERS, SEMAPHORE_STARVATION_TIME, SPIN};
use crate::wait::{Backoff, SpinHistory};

#[derive(Debug, Default)]
#[repr(C)]
pub struct Hints {
    waiters: Waiters,
    spins: SpinHistory,
}

impl Hints {
    /// Starts with very short spins. Some programs, such as CPython, make a new semaphore for each
    /// wait, which would never learn that spinning fails.
    pub const fn new() -> Self {
        // SAFETY: every field is an integer, for which zero is valid.
        Self { spins: SpinHistory::pessimistic(), ..unsafe { core::mem::zeroed() } }
    }

    #[inline]
    pub fn has_starving_waiter(&self) -> bool {
        self.waiters.has(STARVING)
    }

    /// Leaves the last permit to a starving waiter for a while. Returns whether to spin.
    pub fn give_way(&self, semaphore: &Semaphore) -> bool {
        !self.has_starving_waiter()
            || semaphore.permits() > 1
            || fairness::give_way(&self.waiters, || semaphore.permits() != 1, 0, false, &mut || ())
    }

    /// Returns whether it took a permit.
    pub fn spin(&self, semaphore: &Semaphore) -> bool {
        let (mut backoff, budget) = (Backoff::start(sys::ticks()), self.spins.budget(SPIN.get()));
        loop {
            let now = sys::ticks();
            if semaphore.permits() != 0 {
                // Record first: the semaphore may be freed as soon as the permit is taken.
                self.spins.record(true);
                if semaphore.try_acquire() {
                    return true;
                }
                backoff.pause_after_race();
            }
            // A release will wake a sleeper, and taking its permit would waste that wake.
            if semaphore.waiters() >= SEMAPHORE_NO_SPIN_SLEEPERS.get() {
                return false;
            }
            if backoff.waited(now) >= budget {
                self.spins.record(false);
                return false;
            }
            backoff.pause(now);
        }
    }
}

/// When a waiter was first woken. If it sleeps again, it has lost a permit.
#[derive(Default)]
pub struct Starvation(Option<u64>);

impl Starvation {
    /// Calls `sleep`, with `STARVING` set if this waiter is starving. The time counts from its
    /// first wake. If it counted from its arrival, a long queue would always be starving, and each
    /// permit would cost a context switch.
    pub fn around_sleep(&mut self, hints: &Hints, sleep: impl FnOnce() -> Wait) -> Wait {
        let is_long = |first| sys::ticks().wrapping_sub(first) >= SEMAPHORE_STARVATION_TIME.get();
        let starves = self.0.is_some_and(is_long);
        if starves {
            hints.waiters.set(RESERVED | STARVING);
        }
        let outcome = sleep();
        if starves {
            // Clear it now: the semaphore may be freed as soon as the permit is taken.
            hints.waiters.clear(RESERVED | STARVING);
        }
        if outcome == Wait::Woken {
            self.0.get_or_insert_with(sys::ticks);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_semaphore_spins_little_until_a_spin_has_paid() {
        let semaphore = Semaphore::new(1);
        let budget = |_| semaphore.hints.spins.budget(SPIN.get());
        let shortest = || (0..100_000).map(budget).min().unwrap();
        assert!(shortest() < SPIN.get() / 100);
        assert!(semaphore.spin_acquire());
        assert_eq!(shortest(), if sys::may_spin() { SPIN.get() } else { 0 });
    }
}
