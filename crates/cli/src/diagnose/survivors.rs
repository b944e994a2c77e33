//! The processes that are still running when the program has ended. The report stops short of them.

use std::os::unix::ffi::OsStrExt;
use std::time::Duration;
use std::{fs, thread};

use rlock_analyze::process::{self, State, Task};
use rlock_record::format::VARIABLE;
use rlock_report::model::Gap;

use super::recording::SharedRecording;
use crate::live::is_command;
use crate::message::{self, escape};

const PAUSE: Duration = Duration::from_millis(25);
/// How many pauses a process gets to end in: while it is asleep, and while it runs or waits for a CPU.
const PAUSES_ASLEEP: u32 = 10;
const PAUSES_AWAKE: u32 = 80;
const MAX_NAMED: usize = 8;

/// Those that /proc shows. One that is still loading has only its environment to be known by.
fn find(shared: &SharedRecording) -> Vec<Task> {
    let me = Task::main_thread(std::process::id());
    let (since, variable) = (me.started(), format!("{VARIABLE}={}", shared.path));
    let has_variable = |task: &Task| {
        let variables = fs::read(task.path("environ")).unwrap_or_default();
        variables.split(|&byte| byte == 0).any(|it| it == variable.as_bytes())
    };
    let has_mapping =
        |task: &Task| shared.inode().is_some_and(|it| process::maps_recording(task.process, it));
    let is_survivor = |task: &Task| {
        task.started() >= since
            && *task != me
            && !is_command(task)
            && (has_variable(task) || has_mapping(task))
    };
    process::all().filter(is_survivor).collect()
}

/// A gap for each. It waits briefly, in case they are just exiting.
pub fn gaps(shared: &SharedRecording) -> Vec<Gap> {
    for pauses in 0.. {
        // A process may load, or fork and exit, while /proc is read. So ask before and after.
        let (was_mapped, tasks) = (shared.is_mapped(None), find(shared));
        if tasks.is_empty() && !was_mapped && !shared.is_mapped(None) {
            break;
        }
        // One that has let go of its memory is no longer found, but may still hold the recording.
        let may_be_ending = tasks.is_empty() || tasks.iter().any(|it| it.state() == State::Awake);
        if pauses >= if may_be_ending { PAUSES_AWAKE } else { PAUSES_ASLEEP } {
            let unnamed = Gap::new("still running", "a process is still running, out of sight");
            return if tasks.is_empty() { vec![unnamed] } else { tasks.iter().map(gap).collect() };
        }
        thread::sleep(PAUSE);
    }
    Vec::new()
}

fn gap(task: &Task) -> Gap {
    let path = fs::read_link(Task::any_alive(task.process).path("exe")).unwrap_or_default();
    let path = path.as_os_str().as_bytes();
    let path = String::from_utf8_lossy(path.strip_suffix(b" (deleted)").unwrap_or(path));
    let name = task.name().unwrap_or_default();
    Gap::in_program(if path.is_empty() { &name } else { &path }, "is still running")
        .also_named(&name)
}

pub fn report(shared: &SharedRecording) {
    let left = find(shared);
    for task in left.iter().take(MAX_NAMED) {
        let (name, id) = (escape(task.name().unwrap_or_default()), task.process);
        message::print(&format!(
            "rlock: {name} is still running, and this report stops here: see `rlock report --pid {id}`\n"
        ));
    }
    if left.len() > MAX_NAMED {
        message::print(&format!("rlock: so are {} more processes\n", left.len() - MAX_NAMED));
    }
}
