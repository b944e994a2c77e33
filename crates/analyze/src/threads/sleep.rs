//! Samples what the threads are asleep in, to show how much of that the recording accounts for.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::c_long;
use std::time::{Duration, Instant};

use libc::*;
use rlock_record::format::Recording;

use super::monitor::in_recorded_waits;
use crate::process::{self, State, Task};
use crate::symbols::{Location, Names};
use rlock_report::model::{Asleep, Stack, Unrecorded};

/// The time between samples is at least this many times the cost of one, so sampling uses at most
/// 1% of a CPU.
const INTERVAL_PER_COST: u32 = 100;
const MAX_STACKS: usize = 2000;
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

pub struct SleepSampler {
    processes: BTreeSet<u32>,
    /// Whether the recording began after the program, so that some waits may predate it.
    attached_late: bool,
    last: Instant,
    /// How long the last two samples took. The shorter counts, since one may have been preempted or
    /// have loaded symbols.
    costs: [Duration; 2],
    sums: Sums,
}

/// Time asleep, in nanoseconds, by cause.
#[derive(Default)]
struct Sums {
    sampled: u64,
    recorded: u64,
    calls: BTreeMap<&'static str, u64>,
    futexes: BTreeMap<Vec<Location>, u64>,
}

impl SleepSampler {
    /// Follows these processes, their children, and any that is found in a recorded wait.
    pub fn new(processes: impl IntoIterator<Item = u32>, attached_late: bool) -> Self {
        let (processes, (costs, sums)) = (processes.into_iter().collect(), Default::default());
        Self { processes, attached_late, last: Instant::now(), costs, sums }
    }

    /// Takes a sample, unless that would exceed the CPU budget.
    pub fn sample(&mut self, file: &Recording, names: &mut Names) {
        let now = Instant::now();
        if now - self.last < self.costs[0].min(self.costs[1]) * INTERVAL_PER_COST {
            return;
        }
        let weight = (now - std::mem::replace(&mut self.last, now)).as_nanos() as u64;
        self.sums.sampled += weight;
        let recorded = || in_recorded_waits(file);
        let (before, mut futexes) = (recorded(), Vec::new());
        self.processes.extend(before.iter().map(|task| task.process));
        for process in std::mem::take(&mut self.processes) {
            let all = process::threads(process);
            self.processes.extend(all.first().map(|_| process));
            self.processes.extend(process::children(process));
            for task in all {
                let cause = match task.state() {
                    State::Awake => continue,
                    _ if before.contains(&task) => None,
                    state @ State::InFutex { .. } => {
                        futexes.push((task, stack_of(task, state, names)));
                        continue;
                    }
                    State::InCall(number) => {
                        let known = CAUSES.iter().find(|(_, calls)| calls.contains(&number));
                        Some(known.map_or("other", |(cause, _)| cause))
                    }
                    State::Asleep => Some("unknown"),
                };
                let Sums { recorded, calls, .. } = &mut self.sums;
                *cause.map_or(recorded, |cause| calls.entry(cause).or_default()) += weight;
            }
        }
        let after = recorded();
        for (task, stack) in futexes {
            match stack {
                _ if after.contains(&task) => self.sums.recorded += weight,
                Some(stack) => {
                    let sums = &mut self.sums.futexes;
                    let has_room = sums.len() < MAX_STACKS || sums.contains_key(&stack);
                    *sums.entry(if has_room { stack } else { Vec::new() }).or_default() += weight;
                }
                None => {}
            }
        }
        self.costs = [self.costs[1], now.elapsed()];
    }

    /// Sums up the samples since the last call, and clears them. `None` if there were none.
    pub fn take(&mut self, names: &mut Names) -> Option<Asleep> {
        let Sums { sampled, mut recorded, calls, futexes } = std::mem::take(&mut self.sums);
        let mut sums: HashMap<(&str, Stack), u64> =
            calls.into_iter().map(|(cause, ns)| ((cause, Vec::new()), ns)).collect();
        for (locations, ns) in futexes {
            *match names.classify_wait(&locations) {
                (None, stack) => sums.entry(("futex", stack)).or_default(),
                (Some(_), _) if self.attached_late => {
                    sums.entry(("earlier", Vec::new())).or_default()
                }
                // A recorded wait that began and ended between our two reads of the recording.
                (Some(_), _) => &mut recorded,
            } += ns;
        }
        let asleep_ns = recorded + sums.values().sum::<u64>();
        let describe = |((cause, stack), asleep_ns): ((&str, _), _)| Unrecorded {
            cause: cause.into(),
            asleep_ns,
            stack,
        };
        let mut rest = Vec::from_iter(sums.into_iter().map(describe));
        rest.sort_by_key(|it| (Reverse(it.asleep_ns), it.cause.clone()));
        rest.truncate(MAX_LISTED);
        (sampled != 0).then_some(Asleep {
            sampled_ns: sampled,
            asleep_ns,
            recorded_ns: recorded,
            rest,
        })
    }
}

/// Unwinds a thread that is in a futex wait. `None` if it woke meanwhile.
fn stack_of(task: Task, state: State, names: &mut Names) -> Option<Vec<Location>> {
    let State::InFutex { stack_pointer, instruction, .. } = state else { return None };
    let Ok(memory) = process::memory(task.process) else { return Some(Vec::new()) };
    let stack = names.unwind(task.process, &memory, stack_pointer, instruction);
    (task.state() == state).then_some(stack)
}
