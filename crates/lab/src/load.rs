//! How much CPU time other work took during a run, and whether the run's threads went short.
//!
//! The CPUs that the threads may use were either idle, or running them, or doing other work. The
//! kernel counts the first and the threads count the second, so other work is the rest. That includes
//! the time that a hypervisor gave to other guests.

use std::time::{Duration, Instant};

use crate::Value;
use crate::host::{self, Idle};

/// A run is busy if other work took more than this part of the CPUs that its threads could use.
const BUSY_SHARE: f64 = 0.1;

/// The other work on the machine during one run.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Load {
    /// How many CPUs it kept busy, of those that the threads may run on.
    pub other_cpus: f64,
    /// It took more than the CPUs that the threads had no use for, so the figures are distorted.
    pub busy: bool,
}

impl Load {
    /// `threads` ran for `own` in all, while `elapsed` passed and their CPUs had this `idle` time.
    fn new(threads: usize, own: Duration, elapsed: Duration, idle: Idle) -> Self {
        let in_cpus = |time: Duration| time.div_duration_f64(elapsed);
        let cpus = idle.cpus as f64;
        let other_cpus = (cpus - in_cpus(idle.time) - in_cpus(own)).max(0.0);
        let wanted = cpus.min(threads as f64);
        // Each CPU's idle time is rounded to a tick, and those errors add up like a random walk.
        let rounding = cpus.sqrt() * in_cpus(idle.tick);
        Self { other_cpus, busy: other_cpus - rounding > cpus - wanted + BUSY_SHARE * wanted }
    }

    /// The columns `other_cpus` and `busy`.
    pub(crate) fn values(load: Option<Self>) -> [Value; 2] {
        load.map_or([Value::Missing; 2], |it| [Value::Real(it.other_cpus), Value::Bool(it.busy)])
    }
}

/// Measures the [`Load`] from its start.
pub(crate) struct Meter {
    cpus: Vec<usize>,
    idle: Idle,
    start: Instant,
}

impl Meter {
    /// For `only_cpu`, or else for all that this thread may run on. `None` if the system does not say.
    pub fn start(only_cpu: Option<usize>) -> Option<Self> {
        let cpus = only_cpu.map_or_else(host::allowed_cpus, |cpu| vec![cpu]);
        Some(Self { idle: Idle::of(&cpus)?, cpus, start: Instant::now() })
    }

    pub fn finish(self, threads: usize, own: Duration) -> Option<Load> {
        let (elapsed, mut idle) = (self.start.elapsed(), Idle::of(&self.cpus)?);
        idle.time = idle.time.saturating_sub(self.idle.time);
        Some(Load::new(threads, own, elapsed, idle))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times are in milliseconds.
    fn load(cpus: usize, threads: usize, [own, elapsed, idle]: [u64; 3]) -> (f64, bool) {
        let [own, elapsed, time, tick] = [own, elapsed, idle, 10].map(Duration::from_millis);
        let load = Load::new(threads, own, elapsed, Idle { cpus, time, tick });
        (load.other_cpus, load.busy)
    }

    #[test]
    fn a_machine_is_busy_only_if_other_work_took_cpus_that_the_threads_could_use() {
        // A lone thread: on a quiet machine, beside work on the spare CPU, and on a full machine.
        assert_eq!(load(2, 1, [1000, 1000, 1000]), (0.0, false));
        assert_eq!(load(2, 1, [1000, 1000, 0]), (1.0, false));
        assert_eq!(load(2, 1, [250, 1000, 0]), (1.75, true));
        // Threads that sleep, and a crowd that must share.
        assert_eq!(load(2, 8, [500, 1000, 1500]), (0.0, false));
        assert_eq!(load(2, 8, [1500, 1000, 0]), (0.5, true));
        assert_eq!(load(64, 4, [4000, 1000, 10_000]), (50.0, false));
    }

    #[test]
    fn the_rounding_of_idle_time_does_not_make_a_short_run_busy() {
        assert_eq!(load(2, 2, [10, 10, 0]), (1.0, false));
    }
}
