//! Finds the threads that a recording names.
//!
//! A program records the ids that it sees. In a nested pid namespace, as under `unshare` or Bazel,
//! those belong to other threads in our `/proc`, or to none.

use std::fs;

use foldhash::HashMap;
use rlock_core::sys::PID_BITS;
use rlock_record::format::{Threads, image_from};

use super::{Mapping, Task, all, exists, mappings, threads};

#[derive(Clone, Copy)]
struct Found {
    process: u32,
    is_nested: bool,
}

/// Translates the keys of a recording's threads to our ids.
#[derive(Default)]
pub struct OwnIds {
    /// By a key without its thread: the processes asked for in this round, and in the last.
    processes: HashMap<u64, Option<Found>>,
    earlier: HashMap<u64, Option<Found>>,
    /// The processes in other namespaces, each with its own id. Listed at most once a round.
    nested: Option<Vec<(u32, u32)>>,
    /// By a nested process: our id for each of its threads' own. Read at most once a round.
    threads: HashMap<u32, HashMap<u32, u32>>,
}

fn nested_processes() -> Vec<(u32, u32)> {
    let ours = fs::read_link("/proc/self/ns/pid").ok();
    let is_apart = |task: &Task| fs::read_link(task.path("ns/pid")).ok() != ours;
    let with_own_id = |task: Task| Some((task.process, task.status()?.inner_id?));
    all().filter(is_apart).filter_map(with_own_id).collect()
}

impl OwnIds {
    /// Begins a round, in which processes and threads may have come and gone.
    pub fn refresh(&mut self) {
        *self = Self { earlier: std::mem::take(&mut self.processes), ..Self::default() };
    }

    /// Our id for the process of the thread with this key. It may have ended since it was found.
    pub fn process(&mut self, key: u64) -> Option<u32> {
        Some(self.found(key)?.process)
    }

    /// Our ids for the thread with this key. It too may have ended.
    pub fn task(&mut self, key: u64) -> Option<Task> {
        let (Found { process, is_nested }, own) = (self.found(key)?, Threads::ids(key).1);
        if !is_nested {
            return Some(Task { process, thread: own });
        }
        let by_own_id = self.threads.entry(process).or_insert_with(|| {
            let ids = |task: Task| Some((task.status()?.inner_id?, task.thread));
            threads(process).into_iter().filter_map(ids).collect()
        });
        Some(Task { process, thread: *by_own_id.get(&own)? })
    }

    fn found(&mut self, key: u64) -> Option<Found> {
        let index = key >> PID_BITS;
        if let Some(&found) = self.processes.get(&index) {
            return found;
        }
        let found = self.earlier.get(&index).copied().flatten().or_else(|| self.search(key));
        self.processes.insert(index, found);
        found
    }

    /// Several processes may have one id in their own namespaces. The image in the key tells which.
    fn search(&mut self, key: u64) -> Option<Found> {
        let (own, thread) = Threads::ids(key);
        let has_image = |process: u32| {
            let image = Task::any_alive(process).random_bytes().map(image_from);
            image.is_some_and(|image| Threads::key(image, own, thread) == key)
        };
        let unchanged = Found { process: own, is_nested: false };
        // Most children of a forking server have ended by now, and each look into /proc is slow.
        let is_taken = exists(own);
        if is_taken && has_image(own) {
            return Some(unchanged);
        }
        let mut nested = self.nested.get_or_insert_with(nested_processes).iter();
        if let Some(&(process, _)) = nested.find(|&&(ours, its)| its == own && has_image(ours)) {
            return Some(Found { process, is_nested: true });
        }
        // The image cannot be read without a debugger's rights, nor under an emulator.
        let may_record = || match mappings(own) {
            Ok(all) => all.iter().any(Mapping::is_rlocks) || own == std::process::id(),
            Err(error) => error.kind() == std::io::ErrorKind::PermissionDenied,
        };
        (is_taken && may_record()).then_some(unchanged)
    }
}
