//! Lost updates: threads make a fixed number of adds to one counter, in several ways.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rlock_core::classic::{AnyLock, Caller, Tuning};

use crate::error::require;
use crate::plan::{check_max_threads, check_threads, check_time};
use crate::schedule::{GATHERING, OVER, Schedule, WARMING};
use crate::workers::{self, CachePadded};
use crate::{Algorithm, Error, Load, Progress, Report, Value, algorithms};

/// A thread reads the clock, and reports its progress, after this many adds.
const BATCH: u64 = 4096;

/// One run for each method. Start from the default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RacePlan {
    /// Each is `plain` (a load, then a store), `atomic` (fetch-and-add), `cas-loop`, or the name of
    /// an algorithm, for a plain add under that lock.
    pub methods: Vec<String>,
    pub threads: usize,
    /// How many adds each thread makes.
    pub adds: u64,
    /// A run that is not done by then stops: a collapsed lock could take hours.
    pub time_limit: Duration,
    /// Keep all the threads on one CPU.
    pub one_cpu: bool,
    /// Stop each thread in the middle of its first add until all have begun theirs, as a preemption
    /// could. `plain` then always loses updates. Otherwise that is luck: on a busy machine, each
    /// thread may do all its adds in one turn on a CPU.
    pub preempt: bool,
}

impl Default for RacePlan {
    fn default() -> Self {
        Self {
            methods: ["plain", "flag", "rlock", "atomic", "cas-loop"].map(String::from).into(),
            threads: 4,
            adds: 1_000_000,
            time_limit: Duration::from_secs(10),
            one_cpu: false,
            preempt: true,
        }
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RaceResult {
    pub method: &'static str,
    /// False if the method can lose updates.
    pub sound: bool,
    pub threads: usize,
    /// The adds that were made, and the counter after them.
    pub expected: u64,
    pub counted: u64,
    pub lost_updates: u64,
    pub elapsed: Duration,
    /// False if the time limit came before the last add.
    pub finished: bool,
    /// Copied from the plan.
    pub preempt: bool,
    /// `None` if the system does not say.
    pub load: Option<Load>,
}

impl RaceResult {
    pub const COLUMNS: [&str; 11] = [
        "method",
        "sound",
        "threads",
        "expected",
        "counted",
        "lost_updates",
        "seconds",
        "finished",
        "preempt",
        "other_cpus",
        "busy",
    ];

    /// In the order of [`Self::COLUMNS`].
    pub fn values(&self) -> [Value; Self::COLUMNS.len()] {
        let [other_cpus, busy] = Load::values(self.load);
        [
            Value::Text(self.method),
            Value::Bool(self.sound),
            Value::Count(self.threads as u64),
            Value::Count(self.expected),
            Value::Count(self.counted),
            Value::Count(self.lost_updates),
            Value::Real(self.elapsed.as_secs_f64()),
            Value::Bool(self.finished),
            Value::Bool(self.preempt),
            other_cpus,
            busy,
        ]
    }
}

enum Adder {
    Plain,
    Atomic,
    CasLoop,
    Under(Box<CachePadded<AnyLock>>),
}

impl Adder {
    /// Relaxed throughout: the counter is the only data, and a lock brings its own ordering.
    #[inline]
    fn add(&self, counter: &AtomicU64, caller: &mut Caller) {
        // Without `black_box` this is one instruction on x86, which no preemption can split.
        let plain = || counter.store(std::hint::black_box(counter.load(Relaxed)) + 1, Relaxed);
        match self {
            Self::Plain => plain(),
            Self::Atomic => _ = counter.fetch_add(1, Relaxed),
            Self::CasLoop => _ = counter.fetch_update(Relaxed, Relaxed, |count| Some(count + 1)),
            Self::Under(lock) => {
                lock.0.lock(caller).expect("the plan was checked");
                plain();
                // SAFETY: locked above.
                unsafe { lock.0.unlock(caller) };
            }
        }
    }

    /// An add that stops between its load and its store, until every thread has got as far as it can.
    fn add_preempted(&self, counter: &AtomicU64, caller: &mut Caller, schedule: &Schedule) {
        if let Self::Under(lock) = self {
            schedule.arrive();
            lock.0.lock(caller).expect("the plan was checked");
            let seen = counter.load(Relaxed);
            schedule.wait_for_all();
            counter.store(seen + 1, Relaxed);
            // SAFETY: locked above.
            return unsafe { lock.0.unlock(caller) };
        }
        let seen = counter.load(Relaxed);
        schedule.arrive();
        schedule.wait_for_all();
        match self {
            Self::Plain => counter.store(seen + 1, Relaxed),
            Self::CasLoop if counter.compare_exchange(seen, seen + 1, Relaxed, Relaxed).is_ok() => {
            }
            // A `cas-loop` tries again. An `atomic` add has no middle to stop in.
            _ => self.add(counter, caller),
        }
    }
}

struct Method {
    name: &'static str,
    sound: bool,
    adder: Adder,
}

impl Method {
    fn find(name: &str, threads: usize) -> Result<Self, Error> {
        if let Some(algorithm) = Algorithm::find(name) {
            check_max_threads(algorithm, threads)?;
            let adder = Adder::Under(Box::new(CachePadded(algorithm.build(Tuning::default()))));
            return Ok(Self { name: algorithm.name, sound: algorithm.sound, adder });
        }
        let lockless = [
            Self { name: "plain", sound: false, adder: Adder::Plain },
            Self { name: "atomic", sound: true, adder: Adder::Atomic },
            Self { name: "cas-loop", sound: true, adder: Adder::CasLoop },
        ];
        let locks = algorithms().iter().map(|algorithm| algorithm.name);
        let known = lockless.each_ref().map(|method| method.name).into_iter().chain(locks);
        (lockless.into_iter().find(|method| method.name == name))
            .ok_or_else(|| Error::unknown("method", name, known))
    }
}

/// Runs each method of the plan in turn.
pub fn race(
    plan: &RacePlan,
    mut observer: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Report<RaceResult>, Error> {
    let &RacePlan { threads, adds, preempt, .. } = plan;
    check_threads(threads)?;
    check_time(plan.time_limit)?;
    require!(adds > 0, "adds must be at least 1");
    require!(adds.checked_mul(threads as u64).is_some(), "that many adds overflow the counter");
    require!(!plan.methods.is_empty(), "choose at least one method");
    let methods = plan.methods.iter().map(|name| Method::find(name, threads));
    let methods = methods.collect::<Result<Vec<_>, _>>()?;

    let (mut rows, planned) = (Vec::new(), adds * threads as u64);
    for &Method { name, sound, ref adder } in &methods {
        let schedule = Schedule::new(plan.time_limit, threads);
        // Relaxed for `made`: only a sum, which is final once the threads are joined.
        let (counter, made) = <(CachePadded<AtomicU64>, CachePadded<AtomicU64>)>::default();
        let body = |_| {
            let should_yield = || schedule.phase() == GATHERING || schedule.is_over();
            let (mut caller, mut left) = (Caller::until(&should_yield), adds);
            if preempt {
                adder.add_preempted(&counter.0, &mut caller, &schedule);
                made.0.fetch_add(1, Relaxed);
                left -= 1;
            } else {
                schedule.arrive();
                schedule.wait_for_all();
            }
            while left > 0 && !schedule.is_over() {
                let batch = (0..left.min(BATCH)).take_while(|_| schedule.phase() != OVER);
                let done = batch.map(|_| adder.add(&counter.0, &mut caller)).fold(0, |n, ()| n + 1);
                made.0.fetch_add(done, Relaxed);
                left -= done;
            }
            Instant::now()
        };
        let observe = |elapsed: Duration| {
            let part = made.0.load(Relaxed) as f64 / planned as f64;
            let part = part.max(elapsed.div_duration_f64(plan.time_limit));
            observer(Progress::new(name, threads, rows.len(), methods.len(), part))
        };
        let Some(finished) = workers::run(threads, plan.one_cpu, &schedule, body, observe)? else {
            return Ok(Report { rows, interrupted: true });
        };
        let (expected, counted) = (made.0.into_inner(), counter.0.into_inner());
        let end = finished.results.into_iter().max();
        rows.push(RaceResult {
            method: name,
            sound,
            threads,
            expected,
            counted,
            lost_updates: expected - counted,
            elapsed: end.map_or(Duration::ZERO, |end| end - schedule.began(WARMING)),
            finished: expected == planned,
            preempt,
            load: finished.load,
        });
    }
    Ok(Report { rows, interrupted: false })
}
