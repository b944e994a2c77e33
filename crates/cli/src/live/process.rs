//! The process that the user named, and why it may be out of reach.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};

use rlock_analyze::process::{self, Mapping, Task};

use crate::diagnose::witness;
use crate::message::{Failure, escape};

const COMMAND: &str = "rlock";

pub struct Process {
    pub id: u32,
    pub command: Vec<String>,
    /// The start time, which tells this process from a later one with the same id.
    started: Option<u64>,
}

/// Whether this is a process of the `rlock` command.
pub fn is_command(task: &Task) -> bool {
    task.name().is_some_and(|name| name == COMMAND)
}

impl Process {
    /// Finds the process to observe. A thread's id selects its process, and the id of `rlock run`
    /// selects its program.
    pub fn find(id: u32) -> Result<Self, Failure> {
        let status =
            Task::main_thread(id).status().filter(|it| Task::any_alive(it.process).is_alive());
        let status = status.ok_or_else(|| Failure::own(format!("there is no process {id}")))?;
        let mut id = status.process;
        if is_command(&Task::main_thread(id)) {
            let is_witness = |it: &Task| it.name().as_deref() == witness::NAME.to_str().ok();
            let child =
                process::all().find(|other| other.parent() == Some(id) && !is_witness(other));
            id = child.map_or(id, |child| child.process);
        }
        Ok(Self {
            id,
            command: process::command_line(id),
            started: Task::main_thread(id).started(),
        })
    }

    pub fn is_alive(&self) -> bool {
        Task::any_alive(self.id).is_alive() && Task::main_thread(self.id).started() == self.started
    }

    /// Whether it is in a pid namespace below ours, as in a container.
    pub fn is_nested(&self) -> bool {
        Task::main_thread(self.id).status().is_some_and(|it| it.inner_id.is_some())
    }

    /// Whether it is a 32-bit program, whose system calls and locks differ from ours.
    pub fn is_32_bit(&self) -> bool {
        let (program, mut start) = (File::open(Task::any_alive(self.id).path("exe")), [0; 5]);
        program.and_then(|mut it| it.read_exact(&mut start)).is_ok() && start == *b"\x7fELF\x01"
    }

    /// Whether any thread is under seccomp, not counting the filters of a container that we share.
    /// Every process in the container has those, so they number no more than ours or process 1's.
    pub fn is_sandboxed(&self) -> bool {
        let filters = |id| Task::main_thread(id).status()?.seccomp_filters;
        let containers = filters(std::process::id()).min(filters(1));
        process::threads(self.id).into_iter().filter_map(Task::status).any(|status| {
            status.has_seccomp
                && status.seccomp_filters.is_none_or(|count| Some(count) > containers)
        })
    }

    pub fn failure(&self, text: &str) -> Failure {
        let name = escape(Task::main_thread(self.id).name().unwrap_or_default());
        Failure::own(format!("process {} ({name}) {text}", self.id))
    }

    pub fn mappings(&self) -> Result<Vec<Mapping>, Failure> {
        process::mappings(self.id).map_err(|error| self.failure(&refusal(&error, "")))
    }

    /// Opens the process's memory. After an `exec` or an exit, reads and writes through this file
    /// fail, so they cannot reach another program.
    pub fn memory(&self) -> Result<File, Failure> {
        File::options().read(true).write(true).open(Task::any_alive(self.id).path("mem")).map_err(
            |error| {
                let scope =
                    fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
                self.failure(&refusal(&error, scope.trim()))
            },
        )
    }
}

/// Explains a failure to open the process's files, with advice that fits Yama's setting.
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
