//! Tells when a server listens, from `/proc`. A trial connection could disturb the server, and would
//! need its address.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::{fs, io};

use rlock_analyze::process::{self, Task};

/// Each table of sockets, the column of the inode, and what the fourth column holds for a listener:
/// `TCP_LISTEN` or `__SO_ACCEPTCON`. `procfs` does not give the latter.
const TABLES: [(&str, usize, &str); 3] =
    [("/proc/net/tcp", 9, "0A"), ("/proc/net/tcp6", 9, "0A"), ("/proc/net/unix", 6, "00010000")];

/// The sockets that listen at one moment, as the links in `/proc/PID/fd` name them.
pub struct Listeners(HashSet<PathBuf>);

impl Listeners {
    pub fn now() -> Self {
        let mut sockets = HashSet::new();
        for (table, inode, listening) in TABLES {
            for line in String::from_utf8_lossy(&fs::read(table).unwrap_or_default()).lines() {
                let columns = Vec::from_iter(line.split_whitespace());
                if columns.len() > inode && columns[3] == listening {
                    sockets.insert(format!("socket:[{}]", columns[inode]).into());
                }
            }
        }
        Self(sockets)
    }

    /// Whether a descendant of `ancestor` has begun to listen since that moment.
    pub fn has_new_under(&self, ancestor: u32) -> bool {
        let new = &Self::now().0 - &self.0;
        let holds_one = |task: Task| match holds_any(task, &new) {
            // A process that has changed its user hides its files, so any new socket may be its own.
            Err(error) => error.kind() == ErrorKind::PermissionDenied && task.is_alive(),
            Ok(holds) => holds,
        };
        !new.is_empty() && descendants(ancestor).into_iter().map(Task::any_alive).any(holds_one)
    }
}

fn holds_any(task: Task, sockets: &HashSet<PathBuf>) -> io::Result<bool> {
    for file in fs::read_dir(task.path("fd"))? {
        if sockets.contains(&fs::read_link(file?.path())?) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn descendants(ancestor: u32) -> Vec<u32> {
    let mut others = Vec::from_iter(process::all().map(|task| (task.process, task.parent())));
    let (mut found, mut parents) = (Vec::new(), vec![ancestor]);
    while let Some(parent) = parents.pop() {
        for (child, _) in others.extract_if(.., |(_, its_parent)| *its_parent == Some(parent)) {
            found.push(child);
            parents.push(child);
        }
    }
    found
}
