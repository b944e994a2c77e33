//! When a semaphore's waiter spins, and when a newcomer stands back. Any bytes are safe here.

use super::Semaphore;
use crate::mutex::hints::{RESERVED, STARVING};
use crate::mutex::{Waiters, turn};
use crate::policy::settings::{SEMAPHORE_CROWD, SEMAPHORE_PATIENCE, SPIN};
use crate::policy::{Backoff, Credit};
use crate::sys::{self, Wait};

#[derive(Debug, Default)]
#[repr(C)]
pub struct Hints {
    waiters: Waiters,
    credit: Credit,
}

impl Hints {
    /// CPython, for one, makes a semaphore for each wait on a condition. So spinning is earned.
    pub const fn new() -> Self {
        // SAFETY: every field is an integer, for which zero is valid.
        Self { credit: Credit::unearned(), ..unsafe { core::mem::zeroed() } }
    }

    #[inline]
    pub fn has_starving_waiter(&self) -> bool {
        self.waiters.has(STARVING)
    }

    /// Leaves the last permit to a starving waiter for a while. Returns whether to spin.
    pub fn stand_back(&self, semaphore: &Semaphore) -> bool {
        !self.has_starving_waiter()
            || semaphore.permits() > 1
            || turn::stand_back(&self.waiters, || semaphore.permits() != 1, 0, false, &mut || ())
    }

    /// Returns whether it took a permit.
    pub fn spin(&self, semaphore: &Semaphore) -> bool {
        let (mut backoff, budget) = (Backoff::start(sys::ticks()), self.credit.budget(SPIN.get()));
        loop {
            let now = sys::ticks();
            if semaphore.permits() != 0 {
                // First, so that taking the permit is this thread's last touch.
                self.credit.record(true);
                if semaphore.try_acquire() {
                    return true;
                }
                backoff.pause_after_race();
            }
            // A release then wakes a sleeper, and to take its permit would waste that wake.
            if semaphore.waiters() >= SEMAPHORE_CROWD.get() {
                return false;
            }
            if backoff.waited(now) >= budget {
                self.credit.record(false);
                return false;
            }
            backoff.pause(now);
        }
    }
}

/// When a waiter was first woken. If it sleeps again, it has lost a permit.
#[derive(Default)]
pub struct Losses(Option<u64>);

impl Losses {
    /// Counting from its arrival would keep a long queue starving for good, at a context switch for
    /// each permit.
    pub fn around_sleep(&mut self, hints: &Hints, sleep: impl FnOnce() -> Wait) -> Wait {
        let is_long = |first| sys::ticks().wrapping_sub(first) >= SEMAPHORE_PATIENCE.get();
        let starves = self.0.is_some_and(is_long);
        if starves {
            hints.waiters.set(RESERVED | STARVING);
        }
        let outcome = sleep();
        if starves {
            // Already, so that taking the permit is this thread's last touch.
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
        let budget = |_| semaphore.hints.credit.budget(SPIN.get());
        let shortest = || (0..100_000).map(budget).min().unwrap();
        assert!(shortest() < SPIN.get() / 100);
        assert!(semaphore.acquire_briefly());
        assert_eq!(shortest(), if sys::may_spin() { SPIN.get() } else { 0 });
    }
}
