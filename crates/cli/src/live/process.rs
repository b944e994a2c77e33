//! The process that the user named, and why it may be out of reach.

use std::fs::{self, File};
use std::io::{self, ErrorKind};

use rlock_analyze::process::{self as tasks, Mapping, Task};

use crate::message::{Failure, escape};

pub const COMMAND: &str = "rlock";

pub struct Process {
    pub id: u32,
    pub command: Vec<String>,
    /// Tells it from a later process with its id.
    started: Option<u64>,
}

pub fn first_thread(process: u32) -> Task {
    Task { process, thread: process }
}

/// The processes that still write to the recording with this inode, which we made.
pub fn left_behind(inode: u64) -> Vec<Task> {
    let me = first_thread(std::process::id());
    let since = me.started();
    let is_user = |task: &Task| {
        let mappings = || tasks::mappings(task.process).unwrap_or_default();
        *task != me
            && task.started() >= since
            && task.name().is_some_and(|name| name != COMMAND)
            && mappings().iter().any(|it| it.inode == inode && it.is_recording())
    };
    tasks::processes().into_iter().map(first_thread).filter(is_user).collect()
}

/// A thread's `status` file. It is empty once the thread has gone.
struct Status(String);

impl Status {
    fn of(task: Task) -> Self {
        Self(String::from_utf8_lossy(&fs::read(task.path("status")).unwrap_or_default()).into())
    }

    fn field(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("").trim()
    }

    /// `None` if the thread has no seccomp filter, or the kernel is too old to count them.
    fn filters(&self) -> Option<u32> {
        self.field("Seccomp_filters:").parse().ok().filter(|&count| count > 0)
    }
}

impl Process {
    /// A thread stands for its process, and `rlock run` for its program.
    pub fn find(id: u32) -> Result<Self, Failure> {
        let status = Status::of(first_thread(id));
        let leader = status.field("Tgid:").parse().ok().filter(|&id| Task::of(id).is_alive());
        let mut id = leader.ok_or_else(|| Failure::own(format!("there is no process {id}")))?;
        // The recording has the ids that the process itself sees.
        if let [_, .., inner] = status.field("NStgid:").split_whitespace().collect::<Vec<_>>()[..] {
            return Err(Failure::own(format!(
                "process {id} is in another pid namespace, where it is {inner}: run rlock there, \
                 as with `nsenter --all --target {id}`"
            )));
        }
        if first_thread(id).name().is_some_and(|name| name == COMMAND) {
            let is_child = |&other: &u32| first_thread(other).parent() == Some(id);
            id = tasks::processes().into_iter().find(is_child).unwrap_or(id);
        }
        let words = fs::read(Task::of(id).path("cmdline")).unwrap_or_default();
        let command = String::from_utf8_lossy(&words);
        let command = command.trim_end_matches('\0').split('\0').map(String::from).collect();
        Ok(Self { id, command, started: first_thread(id).started() })
    }

    pub fn is_alive(&self) -> bool {
        Task::of(self.id).is_alive() && first_thread(self.id).started() == self.started
    }

    /// Whether any thread is under seccomp, other than by the filters of the container that we run in
    /// too. Every process there has those, so they are no more than ours or its first process's.
    pub fn is_sandboxed(&self) -> bool {
        let [ours, firsts] =
            [std::process::id(), 1].map(|id| Status::of(first_thread(id)).filters());
        tasks::of(self.id).into_iter().map(Status::of).any(|status| {
            !matches!(status.field("Seccomp:"), "" | "0")
                && status.filters().is_none_or(|count| Some(count) > ours.min(firsts))
        })
    }

    pub fn failure(&self, text: &str) -> Failure {
        let name = escape(first_thread(self.id).name().unwrap_or_default());
        Failure::own(format!("process {} ({name}) {text}", self.id))
    }

    pub fn mappings(&self) -> Result<Vec<Mapping>, Failure> {
        tasks::mappings(self.id).map_err(|error| self.failure(&refusal(&error, "")))
    }

    /// Stays with this program: after an `exec` or an exit, it can be neither read nor written.
    pub fn memory(&self) -> Result<File, Failure> {
        File::options().read(true).write(true).open(Task::of(self.id).path("mem")).map_err(
            |error| {
                let scope =
                    fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
                self.failure(&refusal(&error, scope.trim()))
            },
        )
    }
}

fn refusal(error: &io::Error, yama_scope: &str) -> String {
    let advice = match yama_scope {
        _ if error.kind() != ErrorKind::PermissionDenied => {
            return format!("cannot be read: {error}");
        }
        "1" | "2" => {
            "Yama's ptrace_scope forbids that here. Use sudo, or allow it with `sudo sysctl \
             kernel.yama.ptrace_scope=0`, or start the program with `rlock run --profile`"
        }
        "3" => {
            "Yama's ptrace_scope forbids all of them. Start the program with `rlock run --profile`"
        }
        _ => "run rlock as its user, or as root if it has changed user",
    };
    format!("can be observed only by those who may attach a debugger: {advice}")
}
