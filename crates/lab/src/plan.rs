//! What to compare, and the checks on it.

use std::str::FromStr;
use std::time::Duration;

use rlock_core::classic::Tuning;

use crate::error::require;
use crate::schedule::{self, COUNTING, TIMING};
use crate::{Algorithm, Error, MAX_THREADS, algorithms, host};

const SHORTEST_RUN: Duration = Duration::from_millis(1);
const LONGEST_RUN: Duration = Duration::from_secs(3600);
const LONGEST_STEP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Workload {
    /// Every thread locks, works for `inside`, unlocks, and works for `outside`.
    #[default]
    Uniform,
    /// The first thread locks, unlocks, and sleeps for `outside`. The others hold the lock for
    /// `inside`, and take it again at once. Only the first thread's waits are reported.
    Victim,
}

impl Workload {
    pub const ALL: [Self; 2] = [Self::Uniform, Self::Victim];

    pub fn name(self) -> &'static str {
        match self {
            Self::Uniform => "uniform",
            Self::Victim => "victim",
        }
    }

    /// The phase from which waits are timed. The victim acquires so seldom that timing it does not
    /// disturb the counting.
    pub(crate) fn timed_from(self) -> u8 {
        if self == Self::Victim { COUNTING } else { TIMING }
    }
}

impl FromStr for Workload {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        (Self::ALL.into_iter().find(|workload| workload.name() == name))
            .ok_or_else(|| Error::unknown("workload", name, Self::ALL.map(Self::name)))
    }
}

/// One run for each thread count and algorithm. Start from [`Plan::new`] or the default.
///
/// A third thread on a two-thread lock is an error if both lists are given. Otherwise that run is
/// left out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// `None` for all of them.
    pub algorithms: Option<Vec<String>>,
    /// `None` for one thread, one for each CPU, and four for each CPU; or two, with a victim.
    pub threads: Option<Vec<usize>>,
    pub workload: Workload,
    /// The length of each run.
    pub time: Duration,
    /// Work with the lock held.
    pub inside: Duration,
    /// Work between an unlock and the next lock.
    pub outside: Duration,
    /// How long `two-phase` spins.
    pub spin: Duration,
    /// Keep all the threads on one CPU.
    pub one_cpu: bool,
}

impl Default for Plan {
    fn default() -> Self {
        Self::new(Workload::default())
    }
}

impl Plan {
    /// The defaults that suit `workload`.
    pub fn new(workload: Workload) -> Self {
        let (time, inside, outside) = match workload {
            Workload::Uniform => (200, 20, 80),
            Workload::Victim => (500, 100_000, 100_000),
        };
        Self {
            algorithms: None,
            threads: None,
            workload,
            time: Duration::from_millis(time),
            inside: Duration::from_nanos(inside),
            outside: Duration::from_nanos(outside),
            spin: Tuning::default().spin,
            one_cpu: false,
        }
    }

    /// A copy for each combination of `inside`, `outside` and `spin`. `None` keeps this plan's value.
    pub fn sweep(&self, [inside, outside, spin]: [Option<&[Duration]>; 3]) -> Vec<Self> {
        let mut plans = Vec::new();
        for &inside in inside.unwrap_or(&[self.inside]) {
            for &outside in outside.unwrap_or(&[self.outside]) {
                for &spin in spin.unwrap_or(&[self.spin]) {
                    plans.push(Self { inside, outside, spin, ..self.clone() });
                }
            }
        }
        plans
    }

    /// How many CPUs the threads may use.
    pub fn cpus(&self) -> usize {
        if self.one_cpu { 1 } else { host::cpus() }
    }

    /// For how much of a run waits are timed. A longer wait is reported as this long.
    pub fn longest_wait(&self) -> Duration {
        self.time - schedule::due(self.workload.timed_from(), self.time)
    }

    /// Checks the plan, and returns each run's algorithm and thread count, in order.
    pub fn runs(&self) -> Result<Vec<(&'static Algorithm, usize)>, Error> {
        check_time(self.time)?;
        let steps = [("inside", self.inside), ("outside", self.outside), ("spin", self.spin)];
        for (name, time) in steps {
            require!(time <= LONGEST_STEP, "{name} can be {LONGEST_STEP:?} at most, not {time:?}");
        }
        let chosen = match &self.algorithms {
            Some(names) => names.iter().map(|name| find(name)).collect::<Result<_, _>>()?,
            None => Vec::from_iter(algorithms()),
        };
        let mut runs = Vec::new();
        for threads in self.threads.clone().unwrap_or_else(|| self.default_threads()) {
            check_threads(threads)?;
            require!(
                threads > 1 || self.workload != Workload::Victim,
                "the victim workload needs at least 2 threads"
            );
            for &algorithm in &chosen {
                match check_max_threads(algorithm, threads) {
                    Ok(()) => runs.push((algorithm, threads)),
                    Err(error) if self.algorithms.is_some() && self.threads.is_some() => {
                        return Err(error);
                    }
                    Err(_) => {}
                }
            }
        }
        require!(!runs.is_empty(), "choose at least one algorithm and one thread count");
        Ok(runs)
    }

    fn default_threads(&self) -> Vec<usize> {
        let cpus = self.cpus().clamp(2, MAX_THREADS / 4);
        match self.workload {
            Workload::Uniform => vec![1, cpus, 4 * cpus],
            Workload::Victim => vec![2],
        }
    }
}

fn find(name: &str) -> Result<&'static Algorithm, Error> {
    let known = algorithms().iter().map(|algorithm| algorithm.name);
    Algorithm::find(name).ok_or_else(|| Error::unknown("algorithm", name, known))
}

pub(crate) fn check_time(time: Duration) -> Result<(), Error> {
    require!(
        (SHORTEST_RUN..=LONGEST_RUN).contains(&time),
        "time must be from {SHORTEST_RUN:?} to {LONGEST_RUN:?}, not {time:?}"
    );
    Ok(())
}

pub(crate) fn check_threads(threads: usize) -> Result<(), Error> {
    require!(
        (1..=MAX_THREADS).contains(&threads),
        "threads must be from 1 to {MAX_THREADS}, not {threads}"
    );
    Ok(())
}

pub(crate) fn check_max_threads(algorithm: &Algorithm, threads: usize) -> Result<(), Error> {
    let most = algorithm.max_threads.unwrap_or(usize::MAX);
    require!(threads <= most, "{} serves {most} threads at most, not {threads}", algorithm.name);
    Ok(())
}
