//! Turns the recording's ticks into time.

use std::time::Instant;

use rlock_core::sys::ticks;

pub struct Stopwatch(Instant, u64);

/// The length of the run by both clocks.
#[derive(Clone, Copy)]
pub struct Span {
    pub elapsed_ns: u64,
    ticks: u64,
    /// In ticks.
    end: u64,
}

impl Stopwatch {
    /// Of three readings, takes the one that was least interrupted between the two clocks.
    pub fn start() -> Self {
        let readings = [(); 3].map(|()| (ticks(), Instant::now(), ticks()));
        let best = readings.iter().min_by_key(|(before, _, after)| after.wrapping_sub(*before));
        let &(_, instant, ticks) = best.unwrap_or(&readings[0]);
        Self(instant, ticks)
    }

    pub fn stop(&self) -> Span {
        let Self(instant, end) = Self::start();
        let elapsed_ns = (instant - self.0).as_nanos() as u64;
        Span { elapsed_ns, ticks: end.wrapping_sub(self.1), end }
    }
}

impl Span {
    pub fn ns(self, ticks: u64) -> u64 {
        (ticks as f64 * self.elapsed_ns as f64 / self.ticks.max(1) as f64) as u64
    }

    /// With the same end and rate, and another start.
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
