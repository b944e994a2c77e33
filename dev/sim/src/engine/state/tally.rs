//! The counts that a run keeps.

use crate::machine::{MS, Time, US};

/// A run has hung once no operation completes in this long, or in this many steps.
const HUNG_AFTER: Time = 100_000 * MS;
const HUNG_AFTER_STEPS: u64 = 100_000_000;
/// The warm-up is one part in this many.
pub const WARM_UP: u64 = 5;

#[derive(Default)]
pub struct Tally {
    pub start: Time,
    pub end: Time,
    pub planned_end: Time,
    pub most_steps: u64,
    /// In the window.
    pub operations: u64,
    pub busy: Time,
    /// In the whole run.
    pub all_operations: u64,
    pub longest_wait: Time,
    pub steps: u64,
    pub system_calls: u64,
    pub sleeps: u64,
    pub switches: u64,
    /// The time and the step at which an operation last completed.
    pub progress: (Time, u64),
}

impl Tally {
    pub fn new(length: Time, most_steps: u64) -> Self {
        let (start, end) = (length / WARM_UP, length);
        Self { start, end, planned_end: end, most_steps, ..Self::default() }
    }

    pub fn note_busy(&mut self, from: Time, until: Time) {
        self.busy += until.min(self.end).saturating_sub(from.max(self.start));
    }

    pub fn check_progress(&self, now: Time) {
        let (time, step) = self.progress;
        assert!(
            now < time + HUNG_AFTER && self.steps < step + HUNG_AFTER_STEPS,
            "hung: nothing has completed since {} µs",
            time / US
        );
    }
}
