//! Decides whether a hang is certain: whether no thread that could end it will ever run again.
//!
//! | a wait for | can be ended by |
//! | --- | --- |
//! | a lock that refuses any unlock but its holder's, or a `once` | the holder |
//! | a Python lock, where the hold and the wait are both `with` blocks | the holder |
//! | anything else | any thread of the process, and of those with which it shares the memory |
//! | a semaphore or a bare futex, or anything in Python's main thread | a signal handler too |
//!
//! A thread will not run again by itself if it sleeps in such a wait with no time-out. Whatever
//! cannot be read counts as able to run.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use foldhash::HashMap;
use libc::*;
use rlock_record::format::{Kind, Recording, Serial};

use super::wait_graph::{Hang, Member};
use crate::process::{self, Mapping, State, Task};
use crate::symbols::{python_coverage, script};
use crate::threads::{ThreadSnapshot, Wait};

/// Each thread must be seen asleep this often while none of them moves on. One look could miss a
/// wake-up that passes from thread to thread.
const SIGHTINGS: u8 = 4;
/// Runtimes and libraries catch these without the program asking: faults, a closed pipe, a resized
/// terminal, and the two that glibc keeps for itself.
const INCIDENTAL_SIGNALS: [c_int; 11] =
    [SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGTRAP, SIGSYS, SIGPIPE, SIGWINCH, 32, 33];

/// Whether a hang can end. The least certain comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outlook {
    MayEnd,
    /// No thread seems able to end it, but that takes more looks to confirm.
    Unconfirmed,
    Never,
}

/// A thread in a wait that only another can end.
struct Blocked {
    task: Task,
    /// Differs from one wait to the next: when it began, or the thread's count of sleeps.
    wait_id: u64,
    /// False for a thread that is stopped or has no CPU, which may have been woken already.
    is_asleep: bool,
    /// Where the recording and the kernel say that it waits.
    addresses: [Option<u64>; 2],
    /// The recording does not rule out that processes share the lock.
    may_be_shared: bool,
}

/// For each set of threads and their waits: how often each has been seen asleep.
pub type Sightings = HashMap<Vec<(Task, u64)>, Vec<u8>>;

/// One look at the program's threads.
pub struct Look<'a> {
    file: &'a Recording,
    threads: &'a [ThreadSnapshot],
    waits: HashMap<Task, &'a Wait>,
    is_python: bool,
    earlier: Sightings,
    /// For the next look.
    pub sightings: Sightings,
    processes: HashMap<u32, Outlook>,
}

/// Whether only the next thread of the hang can end this wait. A join is no such wait, since any
/// thread may cancel it.
fn needs_holder(wait: &Wait) -> bool {
    let what = wait.wanted.what;
    what.kind == Kind::Once
        || (what.serial != Serial::UNCHECKED && what.serial & (Serial::OWNED | Serial::ROBUST) != 0)
}

impl<'a> Look<'a> {
    pub fn new(file: &'a Recording, threads: &'a [ThreadSnapshot], earlier: Sightings) -> Self {
        let is_python = python_coverage(file) == Some(true);
        let waits = threads.iter().filter_map(|it| Some((it.task?, it.wait.as_ref()?))).collect();
        let (sightings, processes) = Default::default();
        Self { file, threads, waits, is_python, earlier, sightings, processes }
    }

    pub fn outlook(&mut self, hang: &Hang) -> Outlook {
        let members = hang.members.iter().map(|member| &self.threads[member.thread]);
        let waiters = Vec::from_iter(members.filter_map(|it| Some((it.task?, it.wait.as_ref()?))));
        if hang.is_error()
            && (waiters.iter().all(|(_, wait)| needs_holder(wait)) || self.is_scoped(hang))
        {
            let blocked = waiters.iter().map(|&(task, _)| self.blocked(task)).collect();
            return self.confirm(blocked);
        }
        let processes = waiters.iter().map(|(task, _)| self.of_process(task.process));
        processes.min().unwrap_or(Outlook::MayEnd)
    }

    /// Whether a cycle is made only of Python's `with` blocks and joins. Another thread's release would
    /// make the end of such a block raise, and nothing cancels a Python thread.
    fn is_scoped(&self, hang: &Hang) -> bool {
        let is_scoped = |member: &Member| {
            let thread = &self.threads[member.thread];
            let taken_at = member.hold.map(|hold| thread.held[hold].frames.first());
            let wanted = thread.wait.as_ref().map(|wait| wait.wanted);
            taken_at.is_none_or(|it| it.is_some_and(|&it| script::is_scoped(self.file, it)))
                && wanted.is_some_and(|it| {
                    it.what.kind == Kind::Join
                        || script::is_scoped_stack(self.file, it.stack as u16)
                })
        };
        self.is_python && hang.members.iter().all(is_scoped)
    }

    /// Whether any thread of a process will run again.
    fn of_process(&mut self, process: u32) -> Outlook {
        if let Some(&outlook) = self.processes.get(&process) {
            return outlook;
        }
        let outlook = self.confirm(self.blocked_with_sharers(process));
        self.processes.insert(process, outlook);
        outlook
    }

    fn confirm(&mut self, blocked: Option<Vec<Blocked>>) -> Outlook {
        let Some(mut blocked) = blocked.filter(|it| !it.is_empty()) else { return Outlook::MayEnd };
        blocked.sort_by_key(|it| it.task.thread);
        let waits = Vec::from_iter(blocked.iter().map(|it| (it.task, it.wait_id)));
        let mut counts = self.earlier.get(&waits).cloned().unwrap_or(vec![0; waits.len()]);
        for (count, thread) in counts.iter_mut().zip(&blocked) {
            *count = count.saturating_add(thread.is_asleep.into());
        }
        let is_confirmed = counts.iter().all(|&count| count >= SIGHTINGS);
        self.sightings.insert(waits, counts);
        if is_confirmed { Outlook::Never } else { Outlook::Unconfirmed }
    }

    /// The threads of a process, and of every process that could wake one. `None` if any can run.
    fn blocked_with_sharers(&self, process: u32) -> Option<Vec<Blocked>> {
        let (mut all, mut next, mut seen) = (Vec::new(), vec![process], BTreeSet::from([process]));
        while let Some(process) = next.pop() {
            let mut tasks = process::threads(process);
            // A main thread stays listed after its end.
            tasks.retain(|task| task.thread != process || task.is_alive());
            // Inside a program, the thread that looks releases nothing.
            tasks.retain(|&task| task != Task::current());
            // A thread that can run is most likely in no recorded wait, so those come first.
            tasks.sort_by_key(|task| self.waits.contains_key(task));
            let blocked: Vec<_> =
                tasks.into_iter().map(|task| self.blocked(task)).collect::<Option<_>>()?;
            next.extend(sharers(process, &blocked)?.into_iter().filter(|&it| seen.insert(it)));
            all.extend(blocked);
        }
        Some(all)
    }

    /// `None` if the thread can run by itself.
    fn blocked(&self, task: Task) -> Option<Blocked> {
        let (wait, state) = (self.waits.get(&task), task.state());
        let futex = if let State::InFutex(futex, _) = state { Some(futex) } else { None };
        let addresses = [wait.map(|it| it.wanted.address), futex.map(|it| it.address)];
        let Some(wait) = wait else {
            let is_endless = !futex?.has_timeout && !self.has_handler(task);
            let (wait_id, is_asleep) = (task.sleeps()?, task.is_asleep());
            return is_endless.then_some(Blocked {
                task,
                wait_id,
                is_asleep,
                addresses,
                may_be_shared: false,
            });
        };
        let what = wait.wanted.what;
        // A handler may post a semaphore, or interrupt its wait. Python's handlers may do anything.
        let is_interruptible =
            what.kind == Kind::Semaphore || (self.is_python && task.thread == task.process);
        if wait.has_timeout || (is_interruptible && self.has_handler(task)) {
            return None;
        }
        let is_asleep = match what.kind {
            Kind::Spin | Kind::Ticket | Kind::Any => !task.is_stopped(),
            // An idle event loop of Python's sleeps in `epoll_wait`.
            Kind::Event if matches!(state, State::InCall(..)) => self.is_python && task.is_asleep(),
            _ => (futex.is_some() || state == State::Asleep) && task.is_asleep(),
        };
        let may_be_shared = what.serial & Serial::SHARED != 0;
        Some(Blocked { task, wait_id: wait.since, is_asleep, addresses, may_be_shared })
    }

    /// Whether the thread's process catches a signal. Python always catches Ctrl-C, by default only
    /// to raise an exception.
    fn has_handler(&self, task: Task) -> bool {
        let only_raises = self.is_python && self.file.handles_ctrl_c.get() == 0;
        let incidental = INCIDENTAL_SIGNALS.into_iter().chain(only_raises.then_some(SIGINT));
        let mask = incidental.fold(0, |mask, signal| mask | 1 << (signal - 1));
        task.status().is_none_or(|status| status.caught_signals & !mask != 0)
    }
}

/// The other processes that could end one of these waits, through shared memory. `None` if a
/// process that does not exist yet could.
fn sharers(process: u32, blocked: &[Blocked]) -> Option<Vec<u32>> {
    let mut shared = process::mappings(process).ok()?;
    shared.retain(|mapping| mapping.is_shared_data() && !mapping.is_rlocks());
    let is_shared = |address: &u64| shared.iter().any(|it| it.addresses.contains(address));
    let may_be_shared =
        |it: &Blocked| it.may_be_shared || it.addresses.iter().flatten().any(is_shared);
    if shared.is_empty() || !blocked.iter().any(may_be_shared) {
        return Some(Vec::new());
    }
    if shared.iter().any(Mapping::can_be_opened) {
        return None;
    }
    let is_ours = |theirs: &Mapping| shared.iter().any(|ours| ours.is_same_file(theirs));
    let since = Task::main_thread(std::process::id()).started();
    let shares = |other: &Task| match process::mappings(other.process) {
        Ok(all) => all.iter().any(is_ours),
        // A process of the run hides its mappings if it has changed its user, or forbidden core dumps.
        // A daemon's parent does not show whether it is of the run, so any younger process may be.
        Err(error) => error.kind() == ErrorKind::PermissionDenied && other.started() >= since,
    };
    Some(process::all().filter(shares).map(|task| task.process).collect())
}
