//! The profile of a process that was only sampled from outside.

use super::profile::Place;
use super::wait_groups::group_waits;
use super::{Page, count, share, time};
use crate::model::frames::skip_wrappers;
use crate::model::*;

impl Sampled {
    pub(super) fn describe(&self) -> String {
        let samples = count(self.samples, "sample");
        format!("sampled from outside ({samples}), since the process {}", self.reason)
    }
}

impl Holder {
    /// Its thread, and what that was doing.
    fn describe_seen(&self) -> String {
        let Some(SeenHolder { thread_name, doing }) = &self.seen else { return String::new() };
        let thread =
            thread_name.as_ref().map_or("a thread".into(), |it| format!("a thread ({it})"));
        format!("{thread} that {}", doing.describe(&self.locked_at))
    }
}

impl Contended {
    /// One line about a sampled lock: its holder, or else its waiter.
    pub(super) fn commonest_holder(&self) -> String {
        let waiter = self.waiters.iter().find_map(|it| skip_wrappers(&it.stack).first());
        match (self.holders.first(), waiter) {
            (Some(holder), _) => format!("held by {}", holder.describe_seen()),
            (None, Some(frame)) => format!("waited at {}", frame.describe()),
            (None, None) => "held by an unknown thread".into(),
        }
    }
}

impl Page {
    pub(super) fn sampled(&mut self, report: &Report, profile: &Profile, sampled: &Sampled) {
        self.line(format!("rlock: these figures are {}", sampled.describe()));
        if profile.locks.is_empty() {
            self.line("rlock: no sample found a thread asleep on a lock");
        } else {
            let (total, locks) = (time(profile.total.wait_ns), count(profile.lock_count, "lock"));
            self.line(format!("rlock: threads slept about {total} in all, on {locks}"));
        }
        for (rank, contended) in (1..).zip(&profile.locks).take(self.limits.locks) {
            self.sampled_lock(rank, contended, profile.total.wait_ns, report.elapsed_ns);
        }
        self.left_out(profile.locks.len(), self.limits.locks, "lock");
        self.sampled_waits(profile);
        self.blocked(report);
        self.line("");
        self.line(
            "rlock: not covered: waits that spin and never sleep, and holds that nobody sleeps on",
        );
        if let Some(asleep) = profile.asleep.as_ref().filter(|asleep| asleep.asleep_ns > 0) {
            self.asleep(asleep, "these waits");
        }
    }

    fn sampled_lock(&mut self, rank: usize, contended: &Contended, all_ns: u64, elapsed_ns: u64) {
        let Contended { lock, total, instances, .. } = contended;
        let several = if *instances > 1 { format!(", {instances} of them") } else { String::new() };
        self.line("");
        self.line(format!("{rank}. {} ({}{several})", lock.name, lock.kind));
        self.line(format!(
            "   about {}, {} of all waiting: {:.2} threads on average, seen {}",
            time(total.wait_ns),
            share(total.wait_ns, all_ns),
            total.wait_ns as f64 / elapsed_ns.max(1) as f64,
            count(total.waits, "time"),
        ));
        let holder = |it: &Holder| {
            let mut place: Place = self.call("held by", &it.locked_at);
            place[0].1 = it.describe_seen();
            (place, it.caused.wait_ns)
        };
        self.places(contended.holders.iter().map(holder).collect(), total.wait_ns);
        let waiters = contended.waiters.iter();
        let waiters = waiters.map(|it| (self.call("waited at", &it.stack), it.waited.wait_ns));
        self.places(waiters.collect(), total.wait_ns);
    }

    fn sampled_waits(&mut self, profile: &Profile) {
        let groups = group_waits(profile.other_waits.iter().flatten(), 1 + self.limits.callers);
        if groups.is_empty() {
            return;
        }
        let total = groups.iter().map(|it| it.total.wait_ns).fold(0, u64::saturating_add);
        self.line("");
        self.line(format!("rlock: about {} in other waits, which may be idleness", time(total)));
        for group in groups.iter().take(self.limits.other_waits) {
            let (first, whole) = (group.members[0], group.total.wait_ns);
            let name = first.name.as_ref().map(|name| format!(" {name}")).unwrap_or_default();
            self.line("");
            self.line(format!("-  {}{name}: about {}", first.kind, time(whole)));
            self.places(vec![(self.call("waited at", &first.stack), whole)], whole);
        }
        self.left_out(groups.len(), self.limits.other_waits, "place");
    }
}
