//! The phases of one run.
//!
//! Any thread that reads the clock advances the phase. A single timekeeper would not do: among a
//! thousand spinning threads, it may get no CPU for seconds.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

/// The threads are getting their first turn on a CPU, which on a full machine can take longer than
/// the whole run. The run's time counts from the end of this phase.
pub const GATHERING: u8 = 0;
/// Warm-up. Nothing is measured, while the lock recovers from every thread's asking at once.
pub const WARMING: u8 = 1;
/// Acquires are counted.
pub const COUNTING: u8 = 2;
/// Every wait is timed, which slows a quick lock too much for counting.
pub const TIMING: u8 = 3;
pub const OVER: u8 = 4;

/// On cache lines of its own, because every acquire reads it.
#[repr(align(128))]
pub struct Schedule {
    /// Relaxed throughout: it publishes nothing.
    phase: AtomicU8,
    /// The threads that have not called [`Self::arrive`].
    absent: AtomicUsize,
    time: Duration,
    began: [OnceLock<Instant>; OVER as usize + 1],
}

/// When `phase` is due in a run of length `time`, counted from the start of the warm-up.
pub fn due(phase: u8, time: Duration) -> Duration {
    match phase {
        GATHERING | WARMING => Duration::ZERO,
        COUNTING => time / 10,
        TIMING => time * 7 / 10,
        _ => time,
    }
}

impl Schedule {
    pub fn new(time: Duration, threads: usize) -> Self {
        Self { phase: GATHERING.into(), absent: threads.into(), time, began: Default::default() }
    }

    /// Starts the run, if it has not started.
    pub fn start(&self) -> Instant {
        self.began(GATHERING)
    }

    /// Each thread calls this once.
    pub fn arrive(&self) {
        // Release: pairs with `wait_for_all`.
        self.absent.fetch_sub(1, Release);
    }

    /// Waits until every thread has arrived or the run is over, and ends the gathering.
    #[cold]
    pub fn wait_for_all(&self) {
        // Acquire: what each thread did before it arrived comes before what the caller does next.
        while self.absent.load(Acquire) != 0 && self.phase() != OVER {
            thread::yield_now();
        }
        self.enter(WARMING);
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

    /// Reads the clock, enters any phase that is due, and returns how long to leave it before the
    /// next reading. That is zero once the run is over.
    pub fn advance(&self) -> Duration {
        if self.phase() == GATHERING {
            return due(COUNTING, self.time);
        }
        let elapsed = self.began(WARMING).elapsed();
        for next in self.phase() + 1..=OVER {
            match due(next, self.time) {
                due if due > elapsed => return due - elapsed,
                _ => self.enter(next),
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
        (GATHERING..=OVER).for_each(|phase| self.enter(phase));
    }

    fn enter(&self, phase: u8) {
        self.began(phase);
        self.phase.fetch_max(phase, Relaxed);
    }
}
