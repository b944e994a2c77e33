//! Samples what the threads are asleep in. Beside a recording, that shows how much of their sleep
//! the recording accounts for. Without one, the samples are the whole profile.
//!
//! It only reads /proc, so no thread is stopped, signalled or traced.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::ffi::c_long;
use std::ops::Range;
use std::time::{Duration, Instant};

use libc::*;
use rlock_record::format::Recording;

use super::futex::Object;
use super::monitor::in_recorded_waits;
use super::sleeper::{Sighting, Sleep, Sleepers};
use crate::clock::cpu_time;
use crate::process::{self, State, Task};
use crate::symbols::{Library, Location, Names, WaitKind};
use rlock_report::model::{Asleep, Stack, Unrecorded};

pub(super) const MAX_WAITS: usize = 10_000;
const MAX_LISTED: usize = 100;

#[cfg(target_arch = "x86_64")]
const OLDER_INPUT_CALLS: [c_long; 3] = [SYS_poll, SYS_select, SYS_epoll_wait];
#[cfg(not(target_arch = "x86_64"))]
const OLDER_INPUT_CALLS: [c_long; 0] = [];
/// The report's name for a sleep in each system call.
const CAUSES: [(&str, &[c_long]); 8] = [
    ("input", &OLDER_INPUT_CALLS),
    ("input", &[SYS_ppoll, SYS_pselect6, SYS_epoll_pwait, SYS_epoll_pwait2, SYS_io_uring_enter]),
    ("input", &[SYS_read, SYS_readv, SYS_recvfrom, SYS_recvmsg, SYS_accept, SYS_accept4]),
    ("output", &[SYS_write, SYS_writev, SYS_sendto, SYS_sendmsg, SYS_connect]),
    ("disk", &[SYS_pread64, SYS_pwrite64, SYS_fsync, SYS_fdatasync, SYS_io_getevents]),
    ("timer", &[SYS_nanosleep, SYS_clock_nanosleep]),
    ("child", &[SYS_wait4, SYS_waitid]),
    ("signal", &[SYS_rt_sigtimedwait, SYS_rt_sigsuspend]),
];

pub(super) fn cause_of(call: c_long) -> &'static str {
    CAUSES.iter().find(|(_, calls)| calls.contains(&call)).map_or("other", |(cause, _)| cause)
}

/// How much of the program's waiting is in a recording.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recorded {
    FromTheStart,
    /// An observer asked for the recording, so some waits may predate it.
    OnRequest,
    Nothing,
}

pub struct SleepSampler {
    pub(super) recorded: Recorded,
    pub(super) processes: BTreeMap<u32, Sleepers>,
    /// When the last sample ended, and our CPU time then.
    last: (Instant, Duration),
    /// The CPU time of the last two samples. The shorter counts, since one may have loaded symbols.
    costs: [Duration; 2],
    pub(super) sums: Sums,
}

/// Time asleep, by cause. Each sample weighs as many nanoseconds as passed before it.
pub(super) struct Sums {
    began: Instant,
    pub samples: u64,
    pub weight: u64,
    recorded: u64,
    calls: BTreeMap<&'static str, u64>,
    pub waits: HashMap<Wait, Tally>,
    /// Without a recording: each thread's sleeps at each stack, and the sum of all weights before
    /// the first and after the last.
    pub threads: HashMap<ThreadAtStack, (Tally, Range<u64>)>,
}

type ThreadAtStack = (Task, WaitKind, Vec<Location>);

/// The futex sleeps that are added up.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Wait {
    pub process: u32,
    pub object: Object,
    pub stack: Vec<Location>,
    pub holder: Option<Sighting>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub samples: u64,
    pub weight: u64,
    /// The longest time over which samples saw one sleep.
    pub longest: Duration,
}

impl Sums {
    fn new() -> Self {
        let (samples, weight, recorded, calls, waits, threads) = Default::default();
        Self { began: Instant::now(), samples, weight, recorded, calls, waits, threads }
    }

    fn add_to_thread(&mut self, task: Task, sleep: &Sleep, weight: u64) {
        let (key, now) = ((task, sleep.object.kind, sleep.stack.clone()), self.weight);
        if self.threads.len() < MAX_WAITS {
            let (tally, seen) =
                self.threads.entry(key).or_insert((Tally::default(), now - weight..now));
            (tally.samples, tally.weight, seen.end) =
                (tally.samples + 1, tally.weight + weight, now);
        }
    }

    fn add(&mut self, process: u32, sleep: &Sleep, holder: Option<Sighting>, weight: u64) {
        let mut wait = Wait { process, object: sleep.object, stack: sleep.stack.clone(), holder };
        if self.waits.len() >= MAX_WAITS && !self.waits.contains_key(&wait) {
            let object = Object { address: 0, ..wait.object };
            wait = Wait { process, object, stack: Vec::new(), holder: None };
        }
        let tally = self.waits.entry(wait).or_default();
        (tally.samples, tally.weight) = (tally.samples + 1, tally.weight + weight);
        tally.longest = tally.longest.max((sleep.seen.1 - sleep.seen.0).min(self.began.elapsed()));
    }

    /// Converts weights to nanoseconds. They leave out the time that the samples themselves took.
    pub fn scale(&self, until: Instant) -> impl Fn(u64) -> u64 + use<> {
        let (length, all) = ((until - self.began).as_nanos(), u128::from(self.weight.max(1)));
        move |weight| (u128::from(weight) * length / all) as u64
    }
}

impl SleepSampler {
    /// Samples these processes. With a recording from the start, also their children and any
    /// process that is found in a recorded wait.
    pub fn new(processes: impl IntoIterator<Item = u32>, recorded: Recorded) -> Self {
        let processes = processes.into_iter().map(|id| (id, Sleepers::default())).collect();
        let (last, costs) = ((Instant::now(), cpu_time()), Default::default());
        Self { recorded, processes, last, costs, sums: Sums::new() }
    }

    /// How long it is until the next sample is due. That keeps the sampling to 1% of a CPU beside a
    /// recording, and to 2% without one.
    pub fn due_in(&self) -> Duration {
        let per_cost = if self.recorded == Recorded::Nothing { 50 } else { 100 };
        (self.costs[0].min(self.costs[1]) * per_cost).saturating_sub(self.last.0.elapsed())
    }

    /// Takes a sample, if one is due.
    pub fn sample(&mut self, file: &Recording, names: &mut Names) {
        if self.due_in().is_zero() {
            self.sample_now(file, names);
        }
    }

    /// Forgets the sums so far, but not which threads are asleep.
    pub fn clear(&mut self) {
        self.sums = Sums::new();
        self.last = (self.sums.began, cpu_time());
    }

    pub fn sample_now(&mut self, file: &Recording, names: &mut Names) {
        let weight = self.last.0.elapsed().as_nanos() as u64;
        // Without a recording we wake only to sample, so the wake-ups are part of the cost.
        let start = if self.recorded == Recorded::Nothing { self.last.1 } else { cpu_time() };
        (self.sums.samples, self.sums.weight) = (self.sums.samples + 1, self.sums.weight + weight);
        let before = in_recorded_waits(file);
        let mut others = Vec::from_iter(before.iter().map(|task| task.process));
        for (process, mut sleepers) in std::mem::take(&mut self.processes) {
            let threads = process::threads(process);
            if self.recorded == Recorded::FromTheStart {
                others.extend(threads.iter().flat_map(|task| task.children()));
            }
            let (recorded, rest): (Vec<Task>, Vec<Task>) =
                threads.iter().partition(|it| before.contains(it));
            let asleep = recorded.iter().filter(|task| task.state() != State::Awake).count();
            self.sums.recorded += weight * asleep as u64;
            self.sample_threads(&threads, &rest, &mut sleepers, weight, names);
            // A thread may have entered a recorded wait meanwhile.
            let after = in_recorded_waits(file);
            let entered = sleepers.sleeps.extract_if(|task, _| after.contains(task)).count();
            self.sums.recorded += weight * entered as u64;
            for (sleep, holder) in sleepers.sleeps.values().map(|it| (it, sleepers.sighting(it))) {
                self.sums.add(process, sleep, holder.cloned(), weight);
            }
            for (&task, sleep) in
                sleepers.sleeps.iter().filter(|_| self.recorded == Recorded::Nothing)
            {
                self.sums.add_to_thread(task, sleep, weight);
            }
            self.processes.extend(threads.first().map(|_| (process, sleepers)));
        }
        if self.recorded == Recorded::FromTheStart {
            others.into_iter().for_each(|id| _ = self.processes.entry(id).or_default());
        }
        self.last = (Instant::now(), cpu_time());
        self.costs = [self.costs[1], self.last.1.saturating_sub(start)];
    }

    /// Samples `wanted`, which are some of a process's `threads`.
    fn sample_threads(
        &mut self,
        threads: &[Task],
        wanted: &[Task],
        sleepers: &mut Sleepers,
        weight: u64,
        names: &mut Names,
    ) {
        let (mut last, mut memory) = (sleepers.begin(threads), None);
        for &task in wanted {
            let cause = match task.state() {
                State::Awake => continue,
                State::InFutex(futex, position) => {
                    memory = memory.or_else(|| task.memory());
                    if let Some(memory) = &memory {
                        sleepers.read(task, (futex, position), last.remove(&task), memory, names);
                    }
                    continue;
                }
                State::InCall(number, _) => cause_of(number),
                State::InKernel => "other",
                State::Asleep => "unknown",
            };
            *self.sums.calls.entry(cause).or_default() += weight;
        }
    }

    /// When the last sample ended.
    pub(super) fn end(&self) -> Instant {
        self.last.0
    }

    /// Sums up the samples since the last call, and clears them. `None` if there were none.
    pub fn take(&mut self, names: &mut Names) -> Option<Asleep> {
        let ns = self.sums.scale(self.end());
        let Sums { weight, mut recorded, calls, waits, .. } =
            std::mem::replace(&mut self.sums, Sums::new());
        let mut sums: HashMap<(&str, Stack), u64> =
            calls.into_iter().map(|(cause, weight)| ((cause, Vec::new()), weight)).collect();
        for (Wait { object, stack, .. }, tally) in waits {
            let is_rlocks = object.library == Library::Rlock && object.kind != WaitKind::Futex;
            *match self.recorded {
                Recorded::Nothing => &mut recorded,
                Recorded::OnRequest if is_rlocks => {
                    sums.entry(("earlier", Vec::new())).or_default()
                }
                // A recorded wait that began and ended between our two reads of the recording.
                _ if is_rlocks => &mut recorded,
                _ => sums.entry(("futex", names.sleeping_stack(&stack, object.kind))).or_default(),
            } += tally.weight;
        }
        let asleep_ns = ns(recorded + sums.values().sum::<u64>());
        let describe = |((cause, stack), weight): ((&str, _), _)| Unrecorded {
            cause: cause.into(),
            asleep_ns: ns(weight),
            stack,
        };
        let mut rest = Vec::from_iter(sums.into_iter().map(describe));
        rest.sort_by_key(|it| (Reverse(it.asleep_ns), it.cause.clone()));
        rest.truncate(MAX_LISTED);
        self.clear();
        (weight != 0).then_some(Asleep {
            sampled_ns: ns(weight),
            asleep_ns,
            recorded_ns: ns(recorded),
            rest,
        })
    }
}
