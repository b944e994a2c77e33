//! Reads `/proc`: processes, their threads and their mappings.
//!
//! A process can end at any moment, so a failed read gives `None` or an empty list. Names and paths
//! need not be UTF-8.

mod mapping;
mod own_ids;
mod task;

use std::path::Path;

use procfs::process::all_processes;

pub use mapping::{Mapping, mappings, maps_recording, own_shared_address};
pub use own_ids::OwnIds;
pub use task::{Futex, Position, State, Status, Task, threads};

/// The main thread of every process.
pub fn all() -> impl Iterator<Item = Task> {
    let processes = all_processes().into_iter().flatten().flatten();
    processes.map(|process| Task::main_thread(process.pid as u32))
}

/// Whether a process has this id. A zombie counts.
pub(crate) fn exists(process: u32) -> bool {
    Path::new(&format!("/proc/{process}")).exists()
}

/// The program's arguments. `procfs` would drop the empty ones, and fail on any that is not UTF-8.
pub fn command_line(process: u32) -> Vec<String> {
    let text = Task::any_alive(process).read_text("cmdline").unwrap_or_default();
    text.trim_end_matches('\0').split('\0').map(String::from).collect()
}
