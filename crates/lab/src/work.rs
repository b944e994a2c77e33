//! Busy work of a chosen length. It counts steps instead of reading the clock, so a preempted
//! thread makes no progress.

use std::hint::black_box;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::schedule::Schedule;

/// About 50 microseconds. Longer work reads the clock this often.
const CHUNK: u64 = 50_000;

/// Calibrated from the fastest of several tries, since other load can only slow a try down.
static STEPS_PER_SECOND: LazyLock<f64> = LazyLock::new(|| {
    let time = |_| {
        let start = Instant::now();
        black_box(compute(black_box(CHUNK), black_box(1)));
        start.elapsed().as_secs_f64()
    };
    CHUNK as f64 / (0..40).map(time).fold(f64::MAX, f64::min).max(1e-9)
});

#[derive(Clone, Copy)]
pub struct Work {
    steps: u64,
}

impl Work {
    pub fn lasting(time: Duration) -> Self {
        Self { steps: (time.as_secs_f64() * *STEPS_PER_SECOND).round() as u64 }
    }

    /// Stops early when the run is over. A thread passes the same `value` to all its work, or the
    /// processor would overlap one short piece with the next.
    #[inline]
    pub fn run(self, value: &mut u64, schedule: &Schedule) {
        let mut left = self.steps;
        while left > CHUNK {
            if schedule.is_over() {
                return;
            }
            *value = compute(CHUNK, *value);
            left -= CHUNK;
        }
        if left > 0 {
            *value = compute(left, *value);
        }
    }
}

/// Each step needs the one before. Never inlined, so that the code that was timed is what runs.
#[inline(never)]
fn compute(steps: u64, mut value: u64) -> u64 {
    for _ in 0..steps {
        value = (value ^ (value >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
    // A side effect, so that the compiler neither drops the call nor moves it out of the lock.
    black_box(());
    value
}
