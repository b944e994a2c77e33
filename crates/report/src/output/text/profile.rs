//! The profile as text.

use super::wait_groups::{Group, group_waits};
use super::{Page, count, share, time};
use crate::model::frames::skip_wrappers;
use crate::model::holders::{Hold, Holders, UNTIL_FRAMES};
use crate::model::*;

/// The lines that show one place: each has a leading word, such as "in", and a frame.
pub(super) type Place = Vec<(&'static str, String)>;

/// Shows up to `depth` frames, the first after `verb`.
fn place(verb: &'static str, stack: &[Frame], depth: usize) -> Place {
    let first = (verb, stack.first().map_or("other places".into(), Frame::describe));
    [first]
        .into_iter()
        .chain(stack.iter().take(depth).skip(1).map(|it| ("in", it.describe())))
        .collect()
}

fn unfinished(waits: u64) -> String {
    if waits == 0 { String::new() } else { format!(", {waits} unfinished") }
}

fn lengths(holds: &Holds) -> String {
    let [median, p99, longest] = [holds.median_ns, holds.p99_ns, holds.longest_ns].map(time);
    format!("the median hold {median}, p99 {p99}, the longest {longest}")
}

impl Page {
    pub(super) fn profile(&mut self, profile: &Profile, has_blocked: bool) {
        if profile.locks.is_empty() && has_blocked {
            self.line("rlock: the only waits for locks began before the recording");
        } else {
            self.locks(profile);
        }
        let others = profile.other_waits.iter().flatten();
        let (contended, idle): (Vec<_>, Vec<_>) = others.partition(|other| other.contended);
        self.other_waits("other waits in which threads hold each other up", &contended);
        self.other_waits(
            "waits for work, events or other threads, which are not contention",
            &idle,
        );
    }

    fn locks(&mut self, profile: &Profile) {
        if profile.locks.is_empty() {
            return self.line("rlock: no thread waited for a lock that rlock records");
        }
        let (total, locks) = (profile.total.wait_ns, count(profile.lock_count, "lock"));
        self.line(format!("rlock: threads waited {} in all, for {locks}", time(total)));
        let holders = Holders::new(profile);
        for (rank, contended) in profile.locks.iter().take(self.limits.locks).enumerate() {
            self.contended(rank + 1, contended, total, &holders);
        }
        self.left_out(profile.locks.len(), self.limits.locks, "lock");
    }

    fn contended(
        &mut self,
        rank: usize,
        contended: &Contended,
        all_ns: u64,
        holders: &Holders<'_>,
    ) {
        let Contended { lock, total, instances, unfinished_waits, .. } = contended;
        let several = if *instances > 1 { format!(", {instances} of them") } else { String::new() };
        let unfinished = unfinished(*unfinished_waits);
        self.line("");
        self.line(format!("{rank}. {} ({}{several})", lock.name, lock.kind));
        self.line(format!(
            "   {}, {} of all waiting: {}, the longest {}{unfinished}",
            time(total.wait_ns),
            share(total.wait_ns, all_ns),
            count(total.waits, "wait"),
            time(contended.longest_wait_ns),
        ));
        if let Some(holds) = &contended.holds {
            let held = format!("held {:.0}% of the time", 100.0 * holds.held_share);
            self.line(format!("   {held}: {}", lengths(holds)));
        }
        if let Some(holds) = &contended.shared_holds {
            self.line(format!("   {:.2} readers on average: {}", holds.held_share, lengths(holds)));
        }
        let holders = contended.holders.iter().map(|it| {
            (self.hold(&holders.hold(&it.locked_at, &it.unlocked_at)), it.caused.wait_ns)
        });
        self.places(holders.collect(), total.wait_ns);
        let waiters = contended.waiters.iter();
        let waiters = waiters.map(|it| (self.call("waited at", &it.stack), it.waited.wait_ns));
        self.places(waiters.collect(), total.wait_ns);
        if contended.may_be_idle() {
            self.line(
                "   few, long waits: either idle threads are parked here, or a hold is very slow",
            );
        }
    }

    fn other_waits(&mut self, title: &str, list: &[&OtherWaits]) {
        if list.is_empty() {
            return;
        }
        let total = list.iter().map(|other| other.wait_ns).fold(0, u64::saturating_add);
        self.line("");
        self.line(format!("rlock: {} in {title}", time(total)));
        let groups = group_waits(list.iter().copied(), 1 + self.limits.callers);
        for group in groups.iter().take(self.limits.other_waits) {
            self.other_wait(group);
        }
        self.left_out(groups.len(), self.limits.other_waits, "place");
    }

    fn other_wait(&mut self, group: &Group<'_>) {
        let (first, whole) = (group.members[0], group.total.wait_ns);
        let name = first.name.as_ref().map(|name| format!(" {name}")).unwrap_or_default();
        let (kind, verb) = match &*first.kind {
            "retake" => ("mutex after a cond wait", "held from"),
            kind => (kind, "woken by"),
        };
        self.line("");
        self.line(format!(
            "-  {kind}{name}: {}, {}, the longest {}{}",
            time(whole),
            count(group.total.waits, "wait"),
            time(group.longest_ns),
            unfinished(group.unfinished),
        ));
        self.places(vec![(self.call("waited at", &first.stack), whole)], whole);
        let wakers =
            group.members.iter().flat_map(|it| &it.wakers).filter(|it| !it.stack.is_empty());
        let wakers = wakers.map(|it| (self.call(verb, &it.stack), it.waited.wait_ns));
        self.places(wakers.collect(), whole);
    }

    pub(super) fn call(&self, verb: &'static str, stack: &[Frame]) -> Place {
        place(verb, skip_wrappers(stack), 1 + self.limits.callers)
    }

    /// Shows a hold. If it ends in a different function than it began in, shows both ends, the
    /// holder's first.
    fn hold(&self, Hold { from, until, is_wrapped }: &Hold) -> Place {
        let [depth, until_depth] =
            [1, UNTIL_FRAMES].map(|least| least.max(1 + self.limits.callers));
        let (mut first, (word, other, depth)) = match is_wrapped {
            true => (place("held until", until, until_depth), ("from", from, 1)),
            false => (place("held from", from, depth), ("until", until, until_depth)),
        };
        if !other.is_empty() {
            first.extend(place(word, other, depth));
        }
        first
    }

    /// Adds up the places that read the same, and shows the largest.
    pub(super) fn places(&mut self, places: Vec<(Place, u64)>, whole: u64) {
        let mut sums = std::collections::BTreeMap::<_, u64>::new();
        for (place, ns) in places {
            let sum = sums.entry(place).or_default();
            *sum = sum.saturating_add(ns);
        }
        let mut sums = Vec::from_iter(sums);
        sums.sort_by_key(|&(_, ns)| std::cmp::Reverse(ns));
        for (place, ns) in sums.into_iter().take(self.limits.places) {
            let (verb, first) = &place[0];
            self.line(format!("   {:>4} {verb:<10} {first}", share(ns, whole)));
            for (word, frame) in &place[1..] {
                self.line(format!("{word:>23} {frame}"));
            }
        }
    }
}
