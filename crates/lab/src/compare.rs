//! The measured loop: lock, add one to a counter, work, unlock, work.

use std::cell::OnceCell;
use std::hint::black_box;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use rlock_core::classic::{AnyLock, Caller, Tuning};

use crate::error::require;
use crate::host::Usage;
use crate::measurement::Tally;
use crate::schedule::{COUNTING, GATHERING, OVER, Schedule};
use crate::work::Work;
use crate::workers::{self, CachePadded};
use crate::{Error, Measurement, Plan, Progress, Report, Workload};

/// A thread reads the clock after about this much work.
const CLOCK_INTERVAL: Duration = Duration::from_micros(50);
/// The victim sleeps at most this long before it checks whether the run is over.
const LONGEST_SLEEP: Duration = Duration::from_millis(10);

/// Makes each run of the plan in turn.
pub fn compare(
    plan: &Plan,
    observer: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Report<Measurement>, Error> {
    compare_all(std::slice::from_ref(plan), observer)
}

/// Makes each run of each plan in turn, as one experiment.
pub fn compare_all(
    plans: &[Plan],
    mut observer: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Report<Measurement>, Error> {
    require!(!plans.is_empty(), "choose at least one value for each setting");
    let mut runs = Vec::new();
    for plan in plans {
        runs.extend(plan.runs()?.into_iter().map(|run| (plan, run)));
    }
    let mut rows = Vec::new();
    for &(plan, (algorithm, threads)) in &runs {
        let run = Run {
            plan,
            lock: CachePadded(algorithm.build(Tuning::with_spin(plan.spin))),
            counter: CachePadded::default(),
            schedule: Schedule::new(plan.time, threads),
            inside: Work::lasting(plan.inside),
            outside: Work::lasting(plan.outside),
        };
        let observe = |elapsed: Duration| {
            let part = elapsed.div_duration_f64(plan.time);
            observer(Progress::new(algorithm.name, threads, rows.len(), runs.len(), part))
        };
        let body = |index| run.thread(index);
        let Some(finished) = workers::run(threads, plan.one_cpu, &run.schedule, body, observe)?
        else {
            return Ok(Report { rows, interrupted: true });
        };
        let counter = run.counter.0.into_inner();
        rows.push(Measurement::new(plan, algorithm, &run.schedule, &finished, counter));
    }
    Ok(Report { rows, interrupted: false })
}

struct Run<'a> {
    plan: &'a Plan,
    lock: CachePadded<AnyLock>,
    /// Relaxed, and read and written in two steps: only the lock keeps it right.
    counter: CachePadded<AtomicU64>,
    schedule: Schedule,
    inside: Work,
    outside: Work,
}

impl Run<'_> {
    fn thread(&self, index: usize) -> Tally {
        let Self { plan, lock: CachePadded(lock), counter: CachePadded(counter), schedule, .. } =
            self;
        let uniform = plan.workload == Workload::Uniform;
        let victim = !uniform && index == 0;
        let timed_from = if uniform || victim { plan.workload.timed_from() } else { u8::MAX };
        let round = plan.inside + plan.outside + Duration::from_nanos(50);
        let stride = CLOCK_INTERVAL.div_duration_f64(round).ceil() as u32;

        // Read the usage as soon as the thread sees the end, so that the yields after it are not
        // counted.
        let (first, last) = (Usage::of_this_thread(), OnceCell::new());
        let is_over =
            || schedule.is_over().then(|| last.get_or_init(Usage::of_this_thread)).is_some();
        let should_yield = || schedule.phase() == GATHERING || is_over();
        let mut caller = Caller::until(&should_yield);
        let mut waits = Histogram::new(2).expect("the precision is valid");
        let (mut acquires, mut counted, mut until_clock, mut value) = (0, 0, stride, 1);
        while schedule.phase() != OVER {
            if acquires == 0 {
                schedule.arrive();
            }
            let asked = (schedule.phase() >= timed_from).then(Instant::now);
            lock.lock(&mut caller).expect("the plan was checked");
            let phase = schedule.phase();
            if phase == GATHERING {
                // The first holder keeps the lock until every thread wants it. Otherwise a short run
                // would measure only the few threads that got a CPU first.
                schedule.wait_for_all();
            }
            let got = (phase >= timed_from).then(Instant::now);
            let before = counter.load(Relaxed);
            if !victim {
                self.inside.run(&mut value, schedule);
            }
            counter.store(before + 1, Relaxed);
            // SAFETY: locked above.
            unsafe { lock.unlock(&mut caller) };

            acquires += 1;
            counted += u64::from(phase == COUNTING);
            if let Some(got) = got {
                // A wait that reaches outside the timed phases counts for its part inside them.
                let from = asked.unwrap_or_else(|| schedule.began(timed_from));
                let to = if phase == OVER { schedule.began(OVER) } else { got };
                let wait = to.saturating_duration_since(from).as_nanos() as u64;
                waits.record(wait).expect("the histogram grows");
            }
            if uniform {
                self.outside.run(&mut value, schedule);
            } else if victim {
                self.sleep();
            }
            until_clock -= 1;
            if until_clock == 0 {
                schedule.advance();
                until_clock = stride;
            }
        }
        black_box(value);
        let usage = last.get_or_init(Usage::of_this_thread).since(first);
        Tally { acquires, counted, waits, usage, futex_calls: caller.futex_calls() }
    }

    fn sleep(&self) {
        let mut left = self.plan.outside;
        while !left.is_zero() && !self.schedule.is_over() {
            thread::sleep(left.min(LONGEST_SLEEP));
            left = left.saturating_sub(LONGEST_SLEEP);
        }
    }
}
