//! Samples how a program uses the CPUs and Python's GIL, which no recording shows.

mod allowance;
pub(super) mod gil;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, thread};

use procfs::FromRead;
use procfs::process::{Schedstat, Stat};

use crate::process::{self, State, Task};

/// The time between samples is at least this many times the CPU time of one.
const INTERVAL_PER_COST: u32 = 200;
const BACKGROUND_PERIOD: Duration = Duration::from_millis(50);
/// Beyond this many threads, those that have ended are forgotten.
const MAX_THREADS: usize = 1 << 14;

/// The calls in which a server's thread waits for any client, rather than for its own.
const IDLE_CALLS: &[libc::c_long] = &[
    #[cfg(target_arch = "x86_64")]
    libc::SYS_epoll_wait,
    libc::SYS_epoll_pwait,
    libc::SYS_epoll_pwait2,
    libc::SYS_io_uring_enter,
    libc::SYS_accept,
    libc::SYS_accept4,
];

/// What the program used over a stretch of time.
#[derive(Default)]
pub struct Usage {
    /// 0 if the program ended before the first sample.
    pub elapsed_ns: u64,
    pub(super) allowed_cpus: f64,
    /// Includes threads and children that have ended.
    pub(super) cpu_ns: u64,
    pub(super) threads: HashMap<Task, ThreadUsage>,
    /// By process, for each interpreter in which a thread was seen to wait on a futex.
    pub(super) gils: HashMap<u32, GilSamples>,
    /// Set by an interpreter with a GIL that reads its own recording, and so cannot sample it: how
    /// often its threads went to sleep.
    pub(super) sleeps_under_gil: Option<u64>,
    pub(super) samples: u64,
}

#[derive(Clone, Default)]
pub(super) struct ThreadUsage {
    pub name: Option<String>,
    pub counts: Counts,
    /// The samples that found it asleep in one of [`IDLE_CALLS`], and in any other call but a futex.
    pub idle_samples: u64,
    pub other_samples: u64,
}

/// The scheduler's counts for one thread.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub running_ns: u64,
    /// Ready to run, but without a CPU.
    pub queued_ns: u64,
    /// How often it was given a CPU.
    pub runs: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct GilSamples {
    /// The samples in which a thread waited for the GIL, and the sum of those threads.
    pub wanted: u64,
    pub waiters: u64,
}

pub struct UsageSampler {
    root: u32,
    /// When the window began, and the CPU time and each thread's counts then.
    began: (Instant, u64, HashMap<Task, Counts>),
    /// For [`Usage::sleeps_under_gil`]: the count when the window began.
    sleeps: Option<u64>,
    /// When the next sample is due.
    due: Instant,
    /// Where each process has its GIL, if it has one.
    gils: HashMap<u32, Option<Range<u64>>>,
    /// Its CPU time and counts are running totals.
    usage: Usage,
}

fn clock_ns(clock: libc::clockid_t) -> Option<u64> {
    let mut time = libc::timespec::default();
    // SAFETY: the call writes only to `time`.
    let is_read = unsafe { libc::clock_gettime(clock, &mut time) } == 0;
    is_read.then(|| time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

/// The CPU time of a process, with that of the children that it has reaped.
fn cpu_ns(process: u32) -> Option<u64> {
    let mut clock = 0;
    // SAFETY: the call writes only to `clock`.
    (unsafe { libc::clock_getcpuclockid(process as i32, &mut clock) } == 0).then_some(())?;
    let stat = Stat::from_file(Task::main_thread(process).path("stat")).ok()?;
    let tick_ns = 1_000_000_000 / procfs::ticks_per_second();
    Some(clock_ns(clock)? + (stat.cutime + stat.cstime) as u64 * tick_ns)
}

/// How often this process's threads have gone to sleep, with those that have ended.
fn own_sleeps() -> u64 {
    let mut usage = libc::rusage::default();
    // SAFETY: the call writes only to `usage`.
    unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) };
    usage.ru_nvcsw as u64
}

impl UsageSampler {
    /// Follows a process and its descendants. The first window covers all that they have used so
    /// far, unless [`Self::restart`] is called.
    pub fn new(root: u32) -> Self {
        let (now, gils, usage) = (Instant::now(), HashMap::new(), Usage::default());
        Self { root, began: (now, 0, HashMap::new()), sleeps: None, due: now, gils, usage }
    }

    /// For Python's own use. The window begins now, and has no samples but its first and last.
    pub fn of_this_interpreter(has_gil: bool) -> Self {
        let mut this = Self { sleeps: has_gil.then_some(0), ..Self::new(std::process::id()) };
        this.restart();
        this
    }

    /// Begins a window now.
    pub fn restart(&mut self) {
        self.take();
    }

    /// Takes a sample, unless that would exceed the CPU budget.
    pub fn sample(&mut self) {
        if Instant::now() >= self.due {
            self.sample_now();
        }
    }

    fn sample_now(&mut self) {
        let own_ns = || clock_ns(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0);
        let (now, before) = (Instant::now(), own_ns());
        let (mut unread, mut cpu, mut all) = (vec![self.root], 0, Vec::new());
        while let Some(process) = unread.pop() {
            let Some(ns) = cpu_ns(process) else { continue };
            let threads = process::threads(process);
            unread.extend(threads.iter().flat_map(|task| task.children()));
            cpu += ns;
            all.extend(threads);
        }
        if !all.iter().any(|task| task.is_alive()) {
            return;
        }
        if self.usage.threads.len() > MAX_THREADS {
            self.usage.threads.retain(|task, _| task.is_alive());
        }
        let futexes = Vec::from_iter(all.iter().filter_map(|&task| self.sample_thread(task)));
        let usage = &mut self.usage;
        (usage.cpu_ns, usage.samples) = (usage.cpu_ns.max(cpu), usage.samples + 1);
        usage.elapsed_ns = (now - self.began.0).as_nanos() as u64;
        self.due = now + Duration::from_nanos(own_ns().saturating_sub(before)) * INTERVAL_PER_COST;
        // A program may set its affinity as it starts, so this is read again, ever more seldom.
        if usage.samples.is_power_of_two() {
            usage.allowed_cpus = allowance::cpus(self.root, &all);
        }
        self.count_gil_waiters(&futexes);
    }

    /// Returns the process and the futex's address, if the thread sleeps on one.
    fn sample_thread(&mut self, task: Task) -> Option<(u32, u64)> {
        let thread = self.usage.threads.entry(task).or_default();
        thread.name = task.name().or(thread.name.take());
        if let Ok(it) = Schedstat::from_file(task.path("schedstat")) {
            thread.counts = Counts {
                running_ns: it.sum_exec_runtime,
                queued_ns: it.run_delay,
                runs: it.pcount,
            };
        }
        match task.state() {
            State::InFutex(futex, _) => return Some((task.process, futex.address)),
            State::InCall(call, _) if IDLE_CALLS.contains(&call) => thread.idle_samples += 1,
            State::InCall(..) => thread.other_samples += 1,
            _ => {}
        }
        None
    }

    fn count_gil_waiters(&mut self, futexes: &[(u32, u64)]) {
        for sleepers in futexes.chunk_by(|one, other| one.0 == other.0) {
            let process = sleepers[0].0;
            let Some(gil) = self.gils.entry(process).or_insert_with(|| gil::find(process)) else {
                continue;
            };
            let waiters = sleepers.iter().filter(|(_, address)| gil.contains(address)).count();
            let samples = self.usage.gils.entry(process).or_default();
            samples.wanted += u64::from(waiters > 0);
            samples.waiters += waiters as u64;
        }
    }

    /// Samples on a thread of its own, so that loading symbols delays no sample. The returned
    /// function stops it. It takes no last sample, since the program has ended by then.
    pub fn in_background(mut self) -> io::Result<impl FnOnce() -> Usage> {
        let (stop, stopped) = mpsc::channel::<()>();
        let sampling = thread::Builder::new().spawn(move || {
            while stopped.recv_timeout(BACKGROUND_PERIOD) == Err(RecvTimeoutError::Timeout) {
                self.sample();
            }
            self.usage
        })?;
        Ok(move || {
            drop(stop);
            sampling.join().unwrap_or_default()
        })
    }

    /// Ends the window with a last sample, and begins the next.
    pub fn take(&mut self) -> Usage {
        self.sample_now();
        let mut usage = std::mem::take(&mut self.usage);
        let counts = usage.threads.iter().map(|(&task, it)| (task, it.counts)).collect();
        let now = self.began.0 + Duration::from_nanos(usage.elapsed_ns);
        let (_, cpu_ns, earlier) = std::mem::replace(&mut self.began, (now, usage.cpu_ns, counts));
        usage.cpu_ns = usage.cpu_ns.saturating_sub(cpu_ns);
        for (task, ThreadUsage { counts, .. }) in &mut usage.threads {
            let old = earlier.get(task).copied().unwrap_or_default();
            counts.running_ns = counts.running_ns.saturating_sub(old.running_ns);
            counts.queued_ns = counts.queued_ns.saturating_sub(old.queued_ns);
            counts.runs = counts.runs.saturating_sub(old.runs);
        }
        usage.sleeps_under_gil = self.sleeps.as_mut().map(|before| {
            let now = own_sleeps();
            now.saturating_sub(std::mem::replace(before, now))
        });
        let alive = BTreeSet::from_iter(usage.threads.keys().map(|task| task.process));
        self.gils.retain(|process, _| alive.contains(process));
        usage
    }
}
