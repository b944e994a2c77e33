//! Adds the recording's rows up into a profile.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use rlock_record::format::{Recording, What};

use super::names::{Names, Spot};
use super::recording::Span;
use super::watch::Stuck;
use crate::report::model::{Contended, Holder, Profile, Waiter, Waiting};

/// These keep a saved report to a size that can be read again. What is beyond them stays in the
/// totals.
const MOST_LOCKS: usize = 500;
const MOST_STACKS: usize = 4000;
const MOST_STACKS_IN_A_LIST: usize = 200;

/// The waiting for one lock, or for several of one name.
#[derive(Default)]
struct Tally {
    instances: u64,
    total: Waiting,
    longest_ns: u64,
    unfinished: u64,
    /// By where they locked and unlocked.
    holders: BTreeMap<(Vec<Spot>, Vec<Spot>), Waiting>,
    waiters: BTreeMap<Vec<Spot>, Waiting>,
}

impl Tally {
    fn add_waiter(&mut self, stack: Vec<Spot>, waiting: Waiting, longest_ns: u64) {
        *self.waiters.entry(stack).or_default() += waiting;
        self.total += waiting;
        self.longest_ns = self.longest_ns.max(longest_ns);
    }

    /// A holder that never unlocked owes whatever the others were not charged with.
    fn charge_rest_to(&mut self, site: Vec<Spot>) {
        let mut rest = self.total;
        for charged in self.holders.values() {
            rest.waits = rest.waits.saturating_sub(charged.waits);
            rest.wait_ns = rest.wait_ns.saturating_sub(charged.wait_ns);
        }
        *self.holders.entry((site, Vec::new())).or_default() += rest;
    }

    fn absorb(&mut self, other: Self) {
        for (stack, waiting) in other.waiters {
            self.add_waiter(stack, waiting, other.longest_ns);
        }
        for (stacks, waiting) in other.holders {
            *self.holders.entry(stacks).or_default() += waiting;
        }
        self.instances += 1;
        self.unfinished += other.unfinished;
    }
}

/// By the lock's id in the recording.
fn tallies(
    file: &Recording,
    stuck: &[Stuck],
    span: Span,
    names: &mut Names,
) -> BTreeMap<u16, Tally> {
    let mut tallies = BTreeMap::<u16, Tally>::new();
    for row in file.row_index.claimed().map(|place| &file.rows[place]) {
        let tally = tallies.entry(row.lock.get() as u16).or_default();
        let stack = names.spots(row.stack.get() as u16);
        let waiting = Waiting { waits: row.waits.get(), wait_ns: span.ns(row.ticks.get()) };
        if row.is_holder.get() == 0 {
            tally.add_waiter(stack, waiting, span.ns(row.longest.get()));
        } else {
            *tally.holders.entry((names.spots(row.site.get() as u16), stack)).or_default() +=
                waiting;
        }
    }
    for wait in stuck {
        let (tally, wait_ns) = (tallies.entry(wait.lock).or_default(), span.ns(wait.ticks));
        tally.add_waiter(names.spots(wait.wanted.stack), Waiting { waits: 1, wait_ns }, wait_ns);
        tally.unfinished += 1;
    }
    // The latest waiter knows best who holds the lock.
    let mut latest_first = Vec::from_iter(stuck);
    latest_first.sort_by_key(|wait| (wait.lock, wait.ticks));
    latest_first.dedup_by_key(|wait| wait.lock);
    for wait in latest_first {
        tallies.entry(wait.lock).or_default().charge_rest_to(names.spots(wait.holder_site));
    }
    tallies
}

pub fn build(file: &Recording, stuck: &[Stuck], span: Span, names: &mut Names) -> Profile {
    let (mut groups, mut total) = (HashMap::new(), Waiting::default());
    for (id, tally) in tallies(file, stuck, span, names) {
        let Some(lock) = file.locks.get(usize::from(id).wrapping_sub(1)) else { continue };
        let Some(what) = What::unpack(lock.what.get()).filter(|_| tally.total.waits > 0) else {
            continue;
        };
        let (image, address) = (lock.image.get(), lock.address.get());
        total += tally.total;
        let group = groups.entry((names.naming(image, address, what), what.kind));
        group.or_insert(((image, address, what), Tally::default())).1.absorb(tally);
    }
    let mut groups = Vec::from_iter(groups.into_values());
    groups.sort_by_key(|((_, address, _), tally)| (Reverse(tally.total.wait_ns), *address));

    let (lock_count, mut room) = (groups.len() as u64, MOST_STACKS);
    let describe = |((image, address, what), tally): ((u64, u64, What), Tally)| Contended {
        lock: names.lock(image, address, what),
        instances: tally.instances,
        total: tally.total,
        longest_wait_ns: tally.longest_ns,
        unfinished_waits: tally.unfinished,
        holders: (largest(tally.holders, &mut room).into_iter())
            .map(|((locked, unlocked), caused)| Holder {
                caused,
                locked_at: names.stack(&locked),
                unlocked_at: names.stack(&unlocked),
            })
            .collect(),
        waiters: (largest(tally.waiters, &mut room).into_iter())
            .map(|(stack, waited)| Waiter { waited, stack: names.stack(&stack) })
            .collect(),
    };
    Profile {
        total,
        lock_count,
        locks: groups.into_iter().take(MOST_LOCKS).map(describe).collect(),
    }
}

/// Largest first. Those that find no room are added up under an empty stack.
fn largest<K: Default>(sums: BTreeMap<K, Waiting>, room: &mut usize) -> Vec<(K, Waiting)> {
    let mut list = Vec::from_iter(sums);
    list.sort_by_key(|(_, waiting)| Reverse(waiting.wait_ns));
    let kept = list.len().min(*room).min(MOST_STACKS_IN_A_LIST);
    *room -= kept;
    if kept < list.len() {
        let mut rest = Waiting::default();
        list.drain(kept..).for_each(|(_, waiting)| rest += waiting);
        list.push((K::default(), rest));
    }
    list
}
