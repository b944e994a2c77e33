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
        format!("{}{}", if self.before_recording { "at least " } else { "" }, time(self.wait_ns))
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
            let who = match &blocker.activity {
                Some(it) => format!("{who}, which {}", it.doing.describe(&it.stack)),
                None => who,
            };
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

impl Doing {
    /// Follows "which". `stack` is where the thread sleeps.
    pub(super) fn describe(self, stack: &[Frame]) -> String {
        match (self, skip_wrappers(stack).first()) {
            (Self::Asleep, Some(frame)) => format!("sleeps at {}", frame.describe()),
            (Self::Asleep, None) => "sleeps".into(),
            (Self::Running, _) => "runs".into(),
            (Self::Ended, _) => "has ended".into(),
            (Self::InAnotherProcess, _) => "is in another process".into(),
        }
    }
}

impl Report {
    /// The headline of the deadlocks, if there are any.
    pub(super) fn deadlock(&self) -> Option<String> {
        match self.blocked.iter().filter(|it| it.deadlocked).count() {
            0 => None,
            1 => Some("deadlock: a thread waits for itself".into()),
            threads => Some(format!("deadlock: {threads} threads wait for each other")),
        }
    }
}

impl Page {
    pub(super) fn deadlocks(&mut self, report: &Report) {
        let Some(headline) = report.deadlock() else { return };
        self.line(format!("rlock: {headline}"));
        for blocked in report.blocked.iter().filter(|it| it.deadlocked).take(self.limits.findings) {
            let others = blocked.waits_for.iter();
            let others =
                Vec::from_iter(others.filter_map(|it| Some(thread(it.thread?, &it.thread_name))));
            self.line(format!(
                "   {} waits {} for {}",
                blocked.who(),
                blocked.on_what(),
                others.join(" and ")
            ));
        }
        self.line("");
    }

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
        groups.sort_by_key(|group| (!group.iter().any(|it| it.deadlocked), !group[0].wants_lock()));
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
