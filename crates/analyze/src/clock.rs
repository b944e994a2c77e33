//! Turns the recording's ticks into time.

use std::time::{Duration, Instant};

use rlock_core::sys::ticks;
use rustix::time::{ClockId, clock_gettime};

/// The CPU time that the calling thread has used.
pub(crate) fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// A reading of both clocks: the system's, and the tick counter that the recorder uses.
pub struct Stopwatch(Instant, u64);

/// A stretch of time measured by both clocks, which gives the length of a tick.
#[derive(Clone, Copy)]
pub struct Span {
    pub elapsed_ns: u64,
    ticks: u64,
    /// The tick counter at the end.
    end: u64,
}

impl Stopwatch {
    /// Reads both clocks three times and keeps the closest pair, since the thread may be preempted
    /// between the two.
    pub fn start() -> Self {
        let readings = [(); 3].map(|()| (ticks(), Instant::now(), ticks()));
        let best = readings.iter().min_by_key(|(before, _, after)| after.wrapping_sub(*before));
        let &(_, instant, ticks) = best.unwrap_or(&readings[0]);
        Self(instant, ticks)
    }

    /// The time since the start. The stopwatch keeps running.
    pub fn stop(&self) -> Span {
        let Self(instant, end) = Self::start();
        let elapsed_ns = (instant - self.0).as_nanos() as u64;
        Span { elapsed_ns, ticks: end.wrapping_sub(self.1), end }
    }
}

impl Span {
    /// Converts ticks to nanoseconds.
    pub fn ns(self, ticks: u64) -> u64 {
        (ticks as f64 * self.elapsed_ns as f64 / self.ticks.max(1) as f64) as u64
    }

    /// The span from the tick `start` to the same end.
    pub fn since(self, start: u64) -> Self {
        let ticks = self.end.saturating_sub(start);
        Self { elapsed_ns: self.ns(ticks), ticks, ..self }
    }

    pub fn start(self) -> u64 {
        self.end.wrapping_sub(self.ticks)
    }

    pub fn end(self) -> u64 {
        self.end
    }

    pub fn ticks(self) -> u64 {
        self.ticks
    }
}
