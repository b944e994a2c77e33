//! One thread, as /proc/PID/task/TID shows it.

use std::ffi::{c_int, c_long};
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use procfs::process::{self, Stat, Syscall};
use procfs::{FromBufRead, FromRead};

/// A thread's ids.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Task {
    pub process: u32,
    pub thread: u32,
}

/// What a thread is asleep in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// Running, ready to run, or gone.
    Awake,
    InFutex(Futex, Position),
    InCall(c_long, Position),
    /// Asleep outside any system call, as in a page fault.
    InKernel,
    /// Asleep, but we have no permission to see in what.
    Asleep,
}

/// The arguments of a futex call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Futex {
    pub address: u64,
    pub operation: c_int,
    pub expected: u32,
    pub has_timeout: bool,
}

/// The only two registers of a sleeping thread that /proc shows, beside its call's arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub stack_pointer: u64,
    pub instruction: u64,
}

/// The fields that we use of a thread's `status` file.
pub struct Status {
    /// The process that the thread belongs to.
    pub process: u32,
    /// The id that the thread sees for itself, if it is in a nested pid namespace.
    pub inner_id: Option<u32>,
    /// The signals that have a handler: signal `n` is bit `n - 1`.
    pub caught_signals: u64,
    pub has_seccomp: bool,
    /// `None` if the thread has no seccomp filter, or the kernel is too old to count them.
    pub seccomp_filters: Option<u32>,
}

pub fn threads(process: u32) -> Vec<Task> {
    let entries = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    ids.map(|thread| Task { process, thread }).collect()
}

impl Task {
    pub fn main_thread(process: u32) -> Self {
        Self { process, thread: process }
    }

    pub(crate) fn current() -> Self {
        Self { process: std::process::id(), thread: rlock_core::sys::thread_id() }
    }

    /// A thread through which to read the process's files. The main thread's are empty once it has
    /// ended, even while other threads run on.
    pub fn any_alive(process: u32) -> Self {
        let main = Self::main_thread(process);
        if main.is_alive() {
            return main;
        }
        threads(process).into_iter().find(|task| task.is_alive()).unwrap_or(main)
    }

    pub fn path(self, file: &str) -> String {
        format!("/proc/{}/task/{}/{file}", self.process, self.thread)
    }

    /// Bytes that are not UTF-8 become U+FFFD.
    pub(super) fn read_text(self, file: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&fs::read(self.path(file)).ok()?).into())
    }

    fn stat(self) -> Option<Stat> {
        Stat::from_file(self.path("stat")).ok()
    }

    pub fn name(self) -> Option<String> {
        Some(self.stat()?.comm)
    }

    pub fn is_alive(self) -> bool {
        self.stat().is_some_and(|stat| !matches!(stat.state, 'Z' | 'X'))
    }

    /// Whether a signal has stopped it.
    pub fn is_stopped(self) -> bool {
        self.stat().is_some_and(|stat| stat.state == 'T')
    }

    /// Whether it sleeps in a wait of its own, and not because it is stopped, traced or frozen.
    pub(crate) fn is_asleep(self) -> bool {
        // The freezer of cgroup v2 has no state of its own.
        let is_frozen = |place: String| place.contains("freezer") || place.contains("get_signal");
        self.stat().is_some_and(|stat| stat.state == 'S')
            && !self.read_text("wchan").is_some_and(is_frozen)
    }

    /// The id that the thread sees for itself.
    pub(crate) fn own_id(self) -> u32 {
        self.status().and_then(|status| status.inner_id).unwrap_or(self.thread)
    }

    /// The random bytes that the kernel gave the process at its `exec`.
    pub(super) fn random_bytes(self) -> Option<[u64; 2]> {
        let process = process::Process::new(self.thread as i32).ok()?;
        let (address, mut words) = (*process.auxv().ok()?.get(&libc::AT_RANDOM)?, [[0; 8]; 2]);
        self.memory()?.read_exact_at(words.as_flattened_mut(), address).ok()?;
        Some(words.map(u64::from_ne_bytes))
    }

    /// Where the process has its command line.
    pub fn arguments(self) -> Option<Range<u64>> {
        let stat = self.stat()?;
        Some(stat.arg_start?..stat.arg_end?).filter(|place| !place.is_empty())
    }

    /// When the thread started, in clock ticks since boot.
    pub fn started(self) -> Option<u64> {
        Some(self.stat()?.starttime)
    }

    pub fn parent(self) -> Option<u32> {
        Some(self.stat()?.ppid as u32)
    }

    /// The processes that this thread has started.
    pub(crate) fn children(self) -> Vec<u32> {
        let text = self.read_text("children").unwrap_or_default();
        text.split_whitespace().filter_map(|id| id.parse().ok()).collect()
    }

    /// How often the thread has gone to sleep. If this is the same at two moments at which it is
    /// asleep, it has not run in between.
    pub(crate) fn sleeps(self) -> Option<u64> {
        let text = self.read_text("status")?;
        let count = text.lines().rev().find_map(|it| it.strip_prefix("voluntary_ctxt_switches:"));
        count?.trim().parse().ok()
    }

    /// Opens the process's memory for reading, which needs permission to attach a debugger.
    pub(crate) fn memory(self) -> Option<File> {
        File::open(self.path("mem")).ok()
    }

    pub fn status(self) -> Option<Status> {
        let text = self.read_text("status")?;
        let status = process::Status::from_buf_read(text.as_bytes()).ok()?;
        // `procfs` does not have this field.
        let filters = text.lines().find_map(|line| line.strip_prefix("Seccomp_filters:"));
        Some(Status {
            process: status.tgid as u32,
            inner_id: status.nspid.and_then(|ids| Some(*ids.get(1..)?.last()? as u32)),
            caught_signals: status.sigcgt,
            has_seccomp: status.seccomp.is_some_and(|mode| mode != 0),
            seccomp_filters: filters.and_then(|it| it.trim().parse().ok()).filter(|&it| it > 0),
        })
    }

    pub fn state(self) -> State {
        let Ok(line) = fs::read(self.path("syscall")) else {
            let is_asleep = self.stat().is_some_and(|stat| matches!(stat.state, 'S' | 'D'));
            return if is_asleep { State::Asleep } else { State::Awake };
        };
        match Syscall::from_read(&line[..]) {
            // The thread is exiting.
            Ok(Syscall::Blocked { stack_pointer: 0, program_counter: 0, .. }) => State::Awake,
            Ok(Syscall::Blocked {
                syscall_number,
                argument_registers: [address, operation, expected, timeout, ..],
                stack_pointer,
                program_counter: instruction,
            }) => {
                let position = Position { stack_pointer, instruction };
                let (operation, expected) = (operation as c_int, expected as u32);
                let futex = Futex { address, operation, expected, has_timeout: timeout != 0 };
                match self.original_call(syscall_number) {
                    libc::SYS_futex => State::InFutex(futex, position),
                    number => State::InCall(number, position),
                }
            }
            // Outside a system call the line has no arguments, and `procfs` rejects it.
            Err(_) if self.is_alive() => State::InKernel,
            _ => State::Awake,
        }
    }

    /// A timed sleep that was stopped and continued goes on as `restart_syscall`, with the same
    /// arguments. The kernel function that the thread sleeps in tells which call it was.
    fn original_call(self, number: c_long) -> c_long {
        const RESTARTED: [(&str, c_long); 3] = [
            ("futex", libc::SYS_futex),
            ("nanosleep", libc::SYS_nanosleep),
            ("poll", libc::SYS_ppoll),
        ];
        if number != libc::SYS_restart_syscall {
            return number;
        }
        let function = self.read_text("wchan").unwrap_or_default();
        RESTARTED.iter().find(|(word, _)| function.contains(word)).map_or(number, |it| it.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_with_an_odd_name_can_be_read() {
        // SAFETY: a C string, which the kernel copies; `gettid` has no preconditions.
        let thread = unsafe {
            libc::prctl(libc::PR_SET_NAME, c"a) Z\n\xe9:".as_ptr());
            libc::gettid() as u32
        };
        let task = Task { process: std::process::id(), thread };
        assert_eq!(task.name().unwrap(), "a) Z\n\u{fffd}:");
        assert!(task.is_alive());
        assert_eq!(task.status().unwrap().process, task.process);
    }
}
