//! Remembers where threads have been asleep for a while, in a wait that the recording does not see:
//! a bare futex, as under a future or the loader's lock, or a system call such as `epoll_wait`.
//!
//! A hung program is usually killed before it is reported on, so the stacks are read beforehand.
//! They are named only if a report lists them.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use rlock_report::model::{Blocked, Blocker};

use super::futex::{Object, mutex_owner};
use super::monitor::{Monitor, PERIOD};
use super::sampled::lock;
use super::sleep::cause_of;
use super::sleeper::stack;
use crate::clock::cpu_time;
use crate::process::{self, Futex, State, Task};
use crate::symbols::{Location, Names, WaitKind};

/// The pause after a sample is this many times its CPU time, and at least `MIN_PAUSE`.
const PAUSE_PER_COST: u32 = 100;
const MIN_PAUSE: Duration = PERIOD.saturating_mul(2);
/// A sleep is remembered for this many samples, since its process may end before the program does.
const SAMPLES_KEPT: u64 = 3;
/// These end by themselves, or when another process does, as in a shell or in `timeout`.
const UNLISTED_CAUSES: [&str; 3] = ["timer", "child", "signal"];
/// Keeps a saved report to a size that can be read again.
const MAX_THREADS: usize = 1000;

/// One sleep of one thread.
struct Sleep {
    /// [`Task::sleeps`].
    number: u64,
    /// When the first sample and the last saw it, and the number of the last.
    seen: (Instant, Instant),
    last_sample: u64,
    /// Read once two samples have seen it.
    place: Option<Place>,
}

struct Place {
    /// The id that the thread sees for itself, as in the rest of the report.
    thread: u32,
    name: Option<String>,
    stack: Vec<Location>,
    /// For a futex: the call, and the thread that holds it if it is a mutex.
    futex: Option<(Futex, Option<u32>)>,
}

pub struct LastingSleeps {
    processes: BTreeSet<u32>,
    sleeps: HashMap<Task, Sleep>,
    samples: u64,
    due: Instant,
    /// The CPU time of the last sample. Of two in a row the shorter counts, since one may have
    /// loaded unwind tables.
    cost: Duration,
}

impl Place {
    fn read(task: Task, state: State, names: &mut Names) -> Option<Self> {
        let memory = task.memory()?;
        let futex = match state {
            State::InFutex(futex, _) => Some((futex, mutex_owner(&memory, futex))),
            _ => None,
        };
        let stack = stack(task, state, &memory, names)?;
        Some(Self { thread: task.own_id(), name: task.name(), stack, futex })
    }

    fn describe(&self, process: u32, waited: Duration, names: &mut Names) -> Blocked {
        let object = self.futex.map(|(futex, owner)| {
            Object::new(futex, names.classify_wait(&self.stack), owner.is_some())
        });
        let holder = self.futex.and_then(|(_, owner)| owner).map(|thread| Blocker {
            thread: Some(thread),
            thread_name: None,
            locked_at: Vec::new(),
            before_recording: false,
            activity: None,
        });
        Blocked {
            process,
            thread: self.thread,
            thread_name: self.name.clone(),
            kind: object.map_or("syscall", |it| it.kind.name()).into(),
            lock: object.filter(|it| it.kind.is_lock()).map(|it| lock(process, it, names)),
            wait_ns: waited.as_nanos() as u64,
            before_recording: true,
            may_hang: false,
            deadlocked: false,
            stack: names.sleeping_stack(&self.stack, object.map_or(WaitKind::Futex, |it| it.kind)),
            waits_for: Vec::from_iter(holder),
        }
    }
}

impl LastingSleeps {
    /// Follows this process and its descendants.
    pub fn new(process: u32) -> Self {
        let (sleeps, samples, cost) = Default::default();
        Self { processes: [process].into(), sleeps, samples, due: Instant::now() + MIN_PAUSE, cost }
    }

    /// Takes a sample, if one is due.
    pub fn sample(&mut self, monitor: &Monitor, names: &mut Names) {
        if self.due <= Instant::now() {
            self.sample_now(monitor, names);
        }
    }

    /// Reads every sleep, for a program that is about to be killed.
    pub fn finish(&mut self, monitor: &Monitor, names: &mut Names) {
        self.sample_now(monitor, names);
        self.sample_now(monitor, names);
    }

    fn sample_now(&mut self, monitor: &Monitor, names: &mut Names) {
        let (start, recorded) = (cpu_time(), monitor.waiting_tasks());
        self.samples += 1;
        let mut next = Vec::from_iter(std::mem::take(&mut self.processes));
        while let Some(process) = next.pop() {
            let threads = process::threads(process);
            if threads.is_empty() || !self.processes.insert(process) {
                continue;
            }
            for task in threads {
                next.extend(task.children());
                if recorded.contains(&task) {
                    self.sleeps.remove(&task);
                } else {
                    self.note(task, names);
                }
            }
        }
        self.sleeps.retain(|_, sleep| sleep.last_sample + SAMPLES_KEPT > self.samples);
        let cost = cpu_time().saturating_sub(start);
        let pause = std::mem::replace(&mut self.cost, cost).min(cost) * PAUSE_PER_COST;
        self.due = Instant::now() + pause.max(MIN_PAUSE);
    }

    fn note(&mut self, task: Task, names: &mut Names) {
        let state = task.state();
        match state {
            State::InCall(number, _) if UNLISTED_CAUSES.contains(&cause_of(number)) => {
                return drop(self.sleeps.remove(&task));
            }
            State::InFutex(..) | State::InCall(..) => {}
            // It may be exiting, so its last sleep still counts.
            _ => return,
        }
        let Some(number) = task.sleeps() else { return };
        let (now, last_sample) = (Instant::now(), self.samples);
        match self.sleeps.get_mut(&task).filter(|sleep| sleep.number == number) {
            Some(sleep) => {
                (sleep.seen.1, sleep.last_sample) = (now, last_sample);
                sleep.place = sleep.place.take().or_else(|| Place::read(task, state, names));
            }
            None => {
                let sleep = Sleep { number, seen: (now, now), last_sample, place: None };
                self.sleeps.insert(task, sleep);
            }
        }
    }

    /// The threads that were in such a sleep at the last samples, longest first.
    pub fn blocked(&self, names: &mut Names) -> Vec<Blocked> {
        let read = self.sleeps.iter().filter_map(|(task, it)| Some((task, it, it.place.as_ref()?)));
        let mut all = Vec::from_iter(read);
        all.sort_by_key(|(task, sleep, _)| (sleep.seen.0, task.thread));
        let describe = |(task, sleep, place): (&Task, &Sleep, &Place)| {
            place.describe(task.process, sleep.seen.1 - sleep.seen.0, names)
        };
        all.into_iter().take(MAX_THREADS).map(describe).collect()
    }
}
