//! The phases of one run.
//!
//! Any thread that reads the clock advances the phase. A single timekeeper would not do: among a
//! thousand spinning threads, it may get no CPU for seconds.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Warm-up. Nothing is measured, since the first thread to start has the lock to itself.
pub const WARMING: u8 = 0;
/// Acquires are counted.
pub const COUNTING: u8 = 1;
/// Every wait is timed, which slows a quick lock too much for counting.
pub const TIMING: u8 = 2;
pub const OVER: u8 = 3;

/// On cache lines of its own, because every acquire reads it.
#[repr(align(128))]
pub struct Schedule {
    /// Relaxed throughout: it publishes nothing.
    phase: AtomicU8,
    /// When each phase is due, counted from the start.
    due: [Duration; 4],
    began: [OnceLock<Instant>; 4],
}

impl Schedule {
    pub fn new(time: Duration) -> Self {
        let due = [Duration::ZERO, time / 10, time * 7 / 10, time];
        Self { phase: AtomicU8::new(WARMING), due, began: Default::default() }
    }

    pub fn due(&self, phase: u8) -> Duration {
        self.due[usize::from(phase)]
    }

    /// Starts the run, if it has not started.
    pub fn start(&self) -> Instant {
        self.began(WARMING)
    }

    /// When `phase` began. The run must have reached it.
    pub fn began(&self, phase: u8) -> Instant {
        *self.began[usize::from(phase)].get_or_init(Instant::now)
    }

    /// The phase as of the last reading of the clock.
    #[inline]
    pub fn phase(&self) -> u8 {
        self.phase.load(Relaxed)
    }

    /// Reads the clock, enters any phase that is due, and returns how long the present phase has
    /// left.
    pub fn advance(&self) -> Duration {
        let elapsed = self.start().elapsed();
        while self.phase() < OVER {
            let next = self.phase() + 1;
            match self.due.get(usize::from(next)) {
                Some(&due) if due > elapsed => return due - elapsed,
                _ => self.enter(next.min(OVER)),
            }
        }
        Duration::ZERO
    }

    /// Reads the clock, and returns whether the run has ended.
    pub fn is_over(&self) -> bool {
        self.advance().is_zero()
    }

    /// Ends the run now.
    pub fn end(&self) {
        (WARMING..=OVER).for_each(|phase| self.enter(phase));
    }

    fn enter(&self, phase: u8) {
        self.began(phase);
        self.phase.fetch_max(phase, Relaxed);
    }
}
