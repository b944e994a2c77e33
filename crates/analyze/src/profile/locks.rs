//! Adds the recording's rows up into a profile.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use rlock_record::format::{Kind, Party, Recording, What};

use super::holds::HoldTally;
use super::totals::Totals;
use crate::clock::Span;
use crate::symbols::{Names, Spot};
use rlock_report::model::{Contended, Frame, Holder, NamedBy, Profile, Waiter, Waiting};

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
    /// Exclusive, and shared.
    holds: [HoldTally; 2],
    /// By where they locked and unlocked.
    holders: BTreeMap<(Vec<Spot>, Vec<Spot>), Waiting>,
    waiters: BTreeMap<Vec<Spot>, Waiting>,
}

/// The waits for one lock that have no stacks, and the samples that stand for them.
#[derive(Default)]
struct Spun {
    total: Waiting,
    longest_ns: u64,
    holders: BTreeMap<(Vec<Spot>, Vec<Spot>), Waiting>,
    waiters: BTreeMap<Vec<Spot>, Waiting>,
}

/// Adds `total` to `sums`, in proportion to `samples`, or with none to the sums themselves.
fn share_out<K: Ord + Clone>(
    total: Waiting,
    samples: &BTreeMap<K, Waiting>,
    sums: &mut BTreeMap<K, Waiting>,
) {
    let is_sampled = samples.values().any(|sample| sample.waits > 0);
    let weights = if is_sampled { samples.clone() } else { sums.clone() };
    let waits = shares(total.waits, weights.values().map(|weight| weight.waits));
    let times = shares(total.wait_ns, weights.values().map(|weight| weight.wait_ns));
    for ((key, waits), wait_ns) in weights.keys().zip(waits).zip(times) {
        *sums.entry(key.clone()).or_default() += Waiting { waits, wait_ns };
    }
}

/// Whole parts of `total` that add up to it, unless every weight is 0.
fn shares(total: u64, weights: impl Iterator<Item = u64> + Clone) -> impl Iterator<Item = u64> {
    let (mut left, mut weight_left) = (total, weights.clone().map(u128::from).sum::<u128>());
    weights.map(u128::from).map(move |weight| {
        let share = (u128::from(left) * weight / weight_left.max(1)) as u64;
        (left, weight_left) = (left - share, weight_left - weight);
        share
    })
}

impl Tally {
    fn add_waiter(&mut self, stack: Vec<Spot>, waiting: Waiting, longest_ns: u64) {
        *self.waiters.entry(stack).or_default() += waiting;
        self.total += waiting;
        self.longest_ns = self.longest_ns.max(longest_ns);
    }

    fn add_spun(&mut self, spun: &Spun) {
        if spun.total.waits > 0 && self.waiters.is_empty() {
            self.waiters.insert(Vec::new(), spun.total);
        } else {
            share_out(spun.total, &spun.waiters, &mut self.waiters);
        }
        share_out(spun.total, &spun.holders, &mut self.holders);
        self.total += spun.total;
        self.longest_ns = self.longest_ns.max(spun.longest_ns);
    }

    /// A holder that never unlocked owes whatever the others were not charged with.
    fn charge_rest_to(&mut self, site: Vec<Spot>) {
        let rest = self.holders.values().fold(self.total, |rest, charged| rest.less(*charged));
        *self.holders.entry((site, Vec::new())).or_default() += rest;
    }

    /// An unlock in a window can be charged with waiting from before it.
    fn trim_charges(&mut self) {
        let times = Vec::from_iter(self.holders.values().map(|charged| charged.wait_ns));
        if times.iter().copied().fold(0, u64::saturating_add) > self.total.wait_ns {
            let trimmed = shares(self.total.wait_ns, times.iter().copied());
            self.holders.values_mut().zip(trimmed).for_each(|(it, ns)| it.wait_ns = ns);
        }
    }

    fn absorb(&mut self, other: Self) {
        for (stack, waiting) in other.waiters {
            self.add_waiter(stack, waiting, other.longest_ns);
        }
        for (stacks, waiting) in other.holders {
            *self.holders.entry(stacks).or_default() += waiting;
        }
        self.holds.iter_mut().zip(&other.holds).for_each(|(sum, holds)| sum.absorb(holds));
        self.instances += 1;
        self.unfinished += other.unfinished;
    }
}

/// By the lock's id in the recording.
fn tallies(
    file: &Recording,
    totals: &Totals,
    span: Span,
    names: &mut Names,
) -> BTreeMap<u16, Tally> {
    let mut tallies = BTreeMap::<u16, Tally>::new();
    let mut spun = BTreeMap::<u16, Spun>::new();
    for (&id, sums) in &totals.spins {
        let sum = spun.entry(id).or_default();
        sum.total = Waiting { waits: sums.waits, wait_ns: span.ns(sums.ticks) };
        sum.longest_ns = span.ns(sums.longest);
    }
    for (&party, row) in &totals.rows {
        let party = Party::unpack(party);
        let tally = tallies.entry(party.lock).or_default();
        let samples = spun.entry(party.lock).or_default();
        let stack = names.spots(party.stack);
        let waiting = Waiting { waits: row.waits, wait_ns: span.ns(row.ticks) };
        let sampled = Waiting { waits: row.sampled_waits, wait_ns: span.ns(row.sampled_ticks) };
        if party.is_holder {
            let stacks = (names.spots(party.site), stack);
            *samples.holders.entry(stacks.clone()).or_default() += sampled;
            *tally.holders.entry(stacks).or_default() += waiting;
        } else {
            *samples.waiters.entry(stack.clone()).or_default() += sampled;
            tally.add_waiter(stack, waiting, span.ns(row.longest));
        }
    }
    for (id, spun) in &spun {
        tallies.entry(*id).or_default().add_spun(spun);
    }
    let stuck =
        Vec::from_iter(totals.under_way.iter().map(|it| &it.1).filter(|wait| wait.lock != 0));
    for wait in &stuck {
        let (tally, wait_ns) = (tallies.entry(wait.lock).or_default(), span.ns(wait.ticks));
        tally.add_waiter(names.spots(wait.wanted.stack), Waiting { waits: 1, wait_ns }, wait_ns);
        tally.unfinished += 1;
    }
    // The latest waiter knows best who holds the lock.
    let (mut latest_first, mut open) = (stuck, HashMap::new());
    latest_first.sort_by_key(|wait| (wait.lock, wait.ticks));
    for waits in latest_first.chunk_by(|one, other| one.lock == other.lock) {
        let (latest, earliest) = (waits[0], waits[waits.len() - 1]);
        tallies.entry(latest.lock).or_default().charge_rest_to(names.spots(latest.holder_site));
        let holder = file.holders.get(usize::from(latest.lock) - 1);
        let since = holder.map_or(0, |holder| holder.seen_since.get());
        // An rwlock's hold may be of either sort.
        if since != 0 && latest.wanted.what.kind != Kind::RwLock {
            open.insert((latest.lock, false), span.end().saturating_sub(since).min(earliest.ticks));
        }
    }
    for (&id, tally) in &mut tallies {
        tally.trim_charges();
        tally.holds = [(id, false), (id, true)].map(|subject| {
            let parts = totals.holds.get(&subject).map(Vec::as_slice).unwrap_or_default();
            HoldTally::new(parts, open.get(&subject).copied().unwrap_or(0), span)
        });
    }
    tallies
}

pub(crate) fn build(file: &Recording, totals: &Totals, span: Span, names: &mut Names) -> Profile {
    let (mut groups, mut total) = (HashMap::new(), Waiting::default());
    for (id, tally) in tallies(file, totals, span, names) {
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
        holds: tally.holds[0].describe(false, span),
        shared_holds: tally.holds[1].describe(true, span),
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
    let mut locks = Vec::from_iter(groups.into_iter().take(MOST_LOCKS).map(describe));
    tell_apart(&mut locks);
    Profile { total, lock_count, locks, other_waits: None, asleep: None }
}

/// Locks from one wrapper that is not known as one read the same. Each gains the first caller
/// that they do not all share.
fn tell_apart(locks: &mut [Contended]) {
    let mut alike = HashMap::<_, Vec<_>>::new();
    for lock in locks.iter_mut().map(|it| &mut it.lock) {
        if lock.named_by == NamedBy::FirstUse {
            alike.entry((lock.name.clone(), lock.kind.clone())).or_default().push(lock);
        }
    }
    for locks in alike.into_values().filter(|locks| locks.len() > 1) {
        let callers = |depth: usize| {
            Vec::from_iter(locks.iter().map(|it| it.first_used.get(depth).map(Frame::describe)))
        };
        let deepest = locks.iter().map(|lock| lock.first_used.len()).max().unwrap_or(0);
        let differing = (0..deepest).map(callers).find(|all| all.iter().any(|it| *it != all[0]));
        for (lock, caller) in locks.into_iter().zip(differing.unwrap_or_default()) {
            lock.name.extend(caller.map(|caller| format!(", from {caller}")));
        }
    }
}

/// Largest first. Those that find no room are added up under an empty stack.
pub(crate) fn largest<K: Default>(
    sums: BTreeMap<K, Waiting>,
    room: &mut usize,
) -> Vec<(K, Waiting)> {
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
