//! The figures of one run.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::host::Usage;
use crate::schedule::{COUNTING, OVER, Schedule, TIMING};
use crate::workers::Finished;
use crate::{Algorithm, Load, Plan, Workload};

/// One thread's counts.
pub(crate) struct Tally {
    pub acquires: u64,
    /// The acquires in the counting phase.
    pub counted: u64,
    /// In nanoseconds.
    pub waits: Histogram<u64>,
    pub usage: Usage,
    pub futex_calls: u64,
}

/// Once all its threads want the lock, a run warms up for a tenth of its time, counts for six
/// tenths, and times waits for the rest.
/// A victim's waits are timed from the end of the warm-up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Measurement {
    pub algorithm: &'static Algorithm,
    pub threads: usize,
    pub cpus: usize,
    pub workload: Workload,
    /// `inside`, `outside`, `spin` and `time` are copied from the plan.
    pub inside: Duration,
    pub outside: Duration,
    pub spin: Duration,
    pub time: Duration,
    /// How long the run lasted.
    pub elapsed: Duration,
    /// The acquires in the whole run, warm-up included.
    pub acquires: u64,
    /// Each thread's acquires while they were counted. A victim is first.
    pub per_thread: Vec<u64>,
    /// Acquires a second, by all threads together, while they were counted.
    pub throughput: f64,
    /// Jain's index of `per_thread`: 1 if all are equal, 1/threads if one thread has them all.
    /// `None` if there were none.
    pub fairness: Option<f64>,
    /// `None` if no wait was timed.
    pub waits: Option<Waits>,
    /// CPU time over elapsed time: how many CPUs the threads kept busy.
    pub cpus_used: f64,
    pub context_switches: u64,
    /// `None` for the locks that carry no counter: `ticket`, `rlock` and `pthread`.
    pub futex_calls_per_acquire: Option<f64>,
    /// Adds to a counter under the lock that another thread's add overwrote.
    pub lost_updates: u64,
    /// `None` if the system does not say.
    pub load: Option<Load>,
}

/// How long `lock` took, to within 1%. Each time includes one reading of the clock.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Waits {
    pub p50: Duration,
    pub p99: Duration,
    pub p999: Duration,
    pub max: Duration,
}

/// One value in a row of results, for export as JSON, CSV or Python objects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    Text(&'static str),
    Bool(bool),
    Count(u64),
    /// Always finite.
    Real(f64),
    Missing,
}

impl Value {
    fn nanoseconds(time: Duration) -> Self {
        Self::Count(time.as_nanos() as u64)
    }
}

impl Measurement {
    pub(crate) fn new(
        plan: &Plan,
        algorithm: &'static Algorithm,
        schedule: &Schedule,
        Finished { results: tallies, load }: &Finished<Tally>,
        counter: u64,
    ) -> Self {
        let sum = |field: fn(&Tally) -> u64| tallies.iter().map(field).sum::<u64>();
        let elapsed = schedule.began(OVER) - schedule.start();
        let counting = schedule.began(TIMING) - schedule.began(COUNTING);
        let per_second = |amount: f64, time: Duration| amount / time.as_secs_f64().max(1e-9);
        let cpu: Duration = tallies.iter().map(|tally| tally.usage.cpu).sum();
        let per_thread: Vec<u64> = tallies.iter().map(|tally| tally.counted).collect();
        let acquires = sum(|tally| tally.acquires);
        Self {
            algorithm,
            threads: tallies.len(),
            cpus: plan.cpus(),
            workload: plan.workload,
            inside: plan.inside,
            outside: plan.outside,
            spin: plan.spin,
            time: plan.time,
            elapsed,
            acquires,
            throughput: per_second(sum(|tally| tally.counted) as f64, counting),
            fairness: jain_index(&per_thread),
            per_thread,
            waits: Waits::of(tallies.iter().map(|tally| tally.waits.clone()).sum()),
            cpus_used: per_second(cpu.as_secs_f64(), elapsed),
            context_switches: sum(|tally| tally.usage.switches),
            futex_calls_per_acquire: (algorithm.counts_futex_calls && acquires > 0)
                .then(|| sum(|tally| tally.futex_calls) as f64 / acquires as f64),
            lost_updates: acquires - counter,
            load: *load,
        }
    }

    /// The names of [`Self::values`]: the keys of `rlock bench --json`.
    pub const COLUMNS: [&str; 23] = [
        "algorithm",
        "sound",
        "threads",
        "cpus",
        "workload",
        "inside_ns",
        "outside_ns",
        "spin_ns",
        "seconds",
        "acquires",
        "throughput",
        "fairness",
        "wait_p50_ns",
        "wait_p99_ns",
        "wait_p999_ns",
        "wait_max_ns",
        "cpus_used",
        "context_switches",
        "futex_calls_per_acquire",
        "lost_updates",
        "time_ns",
        "other_cpus",
        "busy",
    ];

    /// Everything but `per_thread`, in the order of [`Self::COLUMNS`].
    pub fn values(&self) -> [Value; Self::COLUMNS.len()] {
        let real = |number: Option<f64>| number.map_or(Value::Missing, Value::Real);
        let wait = |pick: fn(Waits) -> Duration| {
            self.waits.map(pick).map_or(Value::Missing, Value::nanoseconds)
        };
        let [other_cpus, busy] = Load::values(self.load);
        [
            Value::Text(self.algorithm.name),
            Value::Bool(self.algorithm.sound),
            Value::Count(self.threads as u64),
            Value::Count(self.cpus as u64),
            Value::Text(self.workload.name()),
            Value::nanoseconds(self.inside),
            Value::nanoseconds(self.outside),
            Value::nanoseconds(self.spin),
            Value::Real(self.elapsed.as_secs_f64()),
            Value::Count(self.acquires),
            Value::Real(self.throughput),
            real(self.fairness),
            wait(|waits| waits.p50),
            wait(|waits| waits.p99),
            wait(|waits| waits.p999),
            wait(|waits| waits.max),
            Value::Real(self.cpus_used),
            Value::Count(self.context_switches),
            real(self.futex_calls_per_acquire),
            Value::Count(self.lost_updates),
            Value::nanoseconds(self.time),
            other_cpus,
            busy,
        ]
    }
}

impl Waits {
    fn of(waits: Histogram<u64>) -> Option<Self> {
        let at = |quantile| Duration::from_nanos(waits.value_at_quantile(quantile));
        (!waits.is_empty()).then(|| Self {
            p50: at(0.5),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        })
    }
}

fn jain_index(counts: &[u64]) -> Option<f64> {
    let sum = |power| counts.iter().map(|&count| (count as f64).powi(power)).sum::<f64>();
    (sum(1) > 0.0).then(|| (sum(1).powi(2) / (counts.len() as f64 * sum(2))).min(1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fairness_runs_from_one_share_to_one() {
        assert_eq!(jain_index(&[7, 7, 7, 7]), Some(1.0));
        assert_eq!(jain_index(&[0, 9, 0, 0]), Some(0.25));
        assert_eq!(jain_index(&[1, 3]), Some(0.8));
        assert_eq!(jain_index(&[0, 0]), None);
    }

    #[test]
    fn percentiles_pick_the_right_waits() {
        let mut waits = Histogram::new(2).unwrap();
        assert!(Waits::of(waits.clone()).is_none());
        for (nanoseconds, times) in [(10, 6000), (20, 3950), (30, 49), (40, 1)] {
            waits.record_n(nanoseconds, times).unwrap();
        }
        let Waits { p50, p99, p999, max } = Waits::of(waits).unwrap();
        assert_eq!([p50, p99, p999, max].map(|wait| wait.as_nanos()), [10, 20, 30, 40]);
    }
}
