//! The blocked threads as text.

use super::{Page, count, time};
use crate::model::frames::skip_wrappers;
use crate::model::*;

/// How many of a group's threads are named.
const MAX_NAMED: usize = 3;
/// Where Java and Python wait for a lock of their own, in a cond or a semaphore.
const RUNTIME_LOCKS: [&str; 2] = ["ObjectMonitor::enter", "PyThread_acquire_lock"];

fn thread(id: u32, name: &Option<String>) -> String {
    name.as_ref().map_or(format!("thread {id}"), |name| format!("thread {id} ({name})"))
}

impl Blocked {
    fn wants_lock(&self) -> bool {
        let mut functions = self.stack.iter().filter_map(|frame| frame.function.as_ref());
        self.lock.is_some()
            || functions.any(|name| RUNTIME_LOCKS.iter().any(|start| name.starts_with(start)))
    }

    pub(super) fn who(&self) -> String {
        thread(self.thread, &self.thread_name)
    }

    pub(super) fn how_long(&self) -> String {
        format!("{}{}", if self.before_recording { "over " } else { "" }, time(self.wait_ns))
    }

    pub(super) fn on_what(&self) -> String {
        match &self.lock {
            Some(lock) => format!("on {} ({})", lock.name, lock.kind),
            None => format!("in a {}", self.kind),
        }
    }

    pub(super) fn blockers(&self) -> Vec<String> {
        let describe = |blocker: &Blocker| {
            let who = blocker.thread.map(|id| thread(id, &blocker.thread_name));
            let who = who.unwrap_or_else(|| "an unknown thread".into());
            match skip_wrappers(&blocker.locked_at).first() {
                _ if self.lock.is_none() => format!("waits for {who}"),
                Some(frame) => format!("held by {who}, from {}", frame.describe()),
                None if blocker.before_recording => {
                    format!("held by {who}; the hold began before the recording")
                }
                None => format!("held by {who}"),
            }
        };
        self.waits_for.iter().map(describe).collect()
    }
}

impl Page {
    pub(super) fn blocked(&mut self, report: &Report) {
        if report.blocked.is_empty() {
            return;
        }
        let mut places = std::collections::HashMap::new();
        let mut groups: Vec<Vec<&Blocked>> = Vec::new();
        for blocked in &report.blocked {
            let key = (blocked.on_what(), blocked.blockers(), &blocked.stack);
            let at = *places.entry(key).or_insert(groups.len());
            groups.resize_with(groups.len().max(at + 1), Vec::new);
            groups[at].push(blocked);
        }
        groups.sort_by_key(|group| !group[0].wants_lock());
        let when = if matches!(report.end, End::Running(_)) { "now" } else { "at the end" };
        self.line("");
        self.line(format!(
            "rlock: {} blocked {when}",
            count(report.blocked.len() as u64, "thread")
        ));
        for group in groups.iter().take(self.limits.locks) {
            self.group(group);
        }
        self.left_out(groups.len(), self.limits.locks, "place");
    }

    /// Prints threads that wait at one place for one thing. The first has waited longest.
    fn group(&mut self, group: &[&Blocked]) {
        let first = group[0];
        let mut who = Vec::from_iter(group.iter().take(MAX_NAMED).map(|it| it.who())).join(", ");
        if group.len() > MAX_NAMED {
            who += &format!(" and {} more", group.len() - MAX_NAMED);
        }
        let most = if group.len() > 1 && !first.before_recording { "up to " } else { "" };
        self.line("");
        self.line(format!("-  {who}: {most}{} {}", first.how_long(), first.on_what()));
        let depth = if first.wants_lock() { self.limits.frames } else { 1 + self.limits.callers };
        for frame in skip_wrappers(&first.stack).iter().take(depth) {
            self.line(format!("        {}", frame.describe()));
        }
        for blocker in first.blockers() {
            self.line(format!("   {blocker}"));
        }
    }
}
