//! Adds up the waiting for each lock: by the stack that waited, and by the holder that caused it.

use std::collections::{BTreeMap, HashMap};

use rlock_record::format::{Kind, Recording, RowKey};
use rlock_report::model::Waiting;

use super::holds::HoldTally;
use super::totals::Totals;
use crate::clock::Span;
use crate::symbols::{Location, Names};

/// The waiting for one lock, or for several of one name.
#[derive(Default)]
pub(super) struct Tally {
    pub instances: u64,
    pub total: Waiting,
    pub longest_ns: u64,
    pub unfinished: u64,
    /// The exclusive holds, then the shared ones.
    pub holds: [HoldTally; 2],
    /// The waiting that holders caused, by their lock stack and unlock stack.
    pub holders: BTreeMap<(Vec<Location>, Vec<Location>), Waiting>,
    pub waiters: BTreeMap<Vec<Location>, Waiting>,
}

/// The waits for one lock that ended while spinning. They are counted without stacks, and only a
/// sample of them has any.
#[derive(Default)]
struct SpinWaits {
    total: Waiting,
    longest_ns: u64,
    holders: BTreeMap<(Vec<Location>, Vec<Location>), Waiting>,
    waiters: BTreeMap<Vec<Location>, Waiting>,
}

/// Distributes `total` over `sums` in proportion to `samples`. With no samples, the existing sums
/// give the proportions.
fn distribute<K: Ord + Clone>(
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

/// Splits `total` into integers in proportion to `weights`. They add up to `total`, unless every
/// weight is 0.
fn shares(total: u64, weights: impl Iterator<Item = u64> + Clone) -> impl Iterator<Item = u64> {
    let (mut left, mut weight_left) = (total, weights.clone().map(u128::from).sum::<u128>());
    weights.map(u128::from).map(move |weight| {
        let share = (u128::from(left) * weight / weight_left.max(1)) as u64;
        (left, weight_left) = (left - share, weight_left - weight);
        share
    })
}

impl Tally {
    fn add_waiter(&mut self, stack: Vec<Location>, waiting: Waiting, longest_ns: u64) {
        *self.waiters.entry(stack).or_default() += waiting;
        self.total += waiting;
        self.longest_ns = self.longest_ns.max(longest_ns);
    }

    fn add_spin_waits(&mut self, spin_waits: &SpinWaits) {
        if spin_waits.total.waits > 0 && self.waiters.is_empty() {
            self.waiters.insert(Vec::new(), spin_waits.total);
        } else {
            distribute(spin_waits.total, &spin_waits.waiters, &mut self.waiters);
        }
        distribute(spin_waits.total, &spin_waits.holders, &mut self.holders);
        self.total += spin_waits.total;
        self.longest_ns = self.longest_ns.max(spin_waits.longest_ns);
    }

    /// Holders are charged when they unlock. This charges the remaining waiting to the holder at
    /// `site`, which has not unlocked yet.
    fn charge_rest_to(&mut self, site: Vec<Location>) {
        let rest = self.holders.values().fold(self.total, |rest, charged| rest.less(*charged));
        *self.holders.entry((site, Vec::new())).or_default() += rest;
    }

    /// Scales the holders' charges down to the total. They can exceed it, since an unlock inside a
    /// window is also charged with waiting from before the window.
    fn trim_charges(&mut self) {
        let times = Vec::from_iter(self.holders.values().map(|charged| charged.wait_ns));
        if times.iter().copied().fold(0, u64::saturating_add) > self.total.wait_ns {
            let trimmed = shares(self.total.wait_ns, times.iter().copied());
            self.holders.values_mut().zip(trimmed).for_each(|(it, ns)| it.wait_ns = ns);
        }
    }

    pub fn merge(&mut self, other: Self) {
        for (stack, waiting) in other.waiters {
            self.add_waiter(stack, waiting, other.longest_ns);
        }
        for (stacks, waiting) in other.holders {
            *self.holders.entry(stacks).or_default() += waiting;
        }
        self.holds.iter_mut().zip(&other.holds).for_each(|(sum, holds)| sum.merge(holds));
        self.instances += 1;
        self.unfinished += other.unfinished;
    }
}

/// A tally for each lock, by its id in the recording.
pub(super) fn tallies(
    file: &Recording,
    totals: &Totals,
    span: Span,
    names: &mut Names,
) -> BTreeMap<u16, Tally> {
    let mut tallies = BTreeMap::<u16, Tally>::new();
    let mut spin_waits = BTreeMap::<u16, SpinWaits>::new();
    for (&id, sums) in &totals.spins {
        let sum = spin_waits.entry(id).or_default();
        sum.total = Waiting { waits: sums.waits, wait_ns: span.ns(sums.ticks) };
        sum.longest_ns = span.ns(sums.longest);
    }
    for (&key, row) in &totals.rows {
        let key = RowKey::unpack(key);
        let tally = tallies.entry(key.lock).or_default();
        let samples = spin_waits.entry(key.lock).or_default();
        let stack = names.locations(key.stack);
        let waiting = Waiting { waits: row.waits, wait_ns: span.ns(row.ticks) };
        let sampled = Waiting { waits: row.sampled_waits, wait_ns: span.ns(row.sampled_ticks) };
        if key.is_holder {
            let stacks = (names.locations(key.site), stack);
            *samples.holders.entry(stacks.clone()).or_default() += sampled;
            *tally.holders.entry(stacks).or_default() += waiting;
        } else {
            *samples.waiters.entry(stack.clone()).or_default() += sampled;
            tally.add_waiter(stack, waiting, span.ns(row.longest));
        }
    }
    for (id, spin_waits) in &spin_waits {
        tallies.entry(*id).or_default().add_spin_waits(spin_waits);
    }
    let stuck =
        Vec::from_iter(totals.in_progress.iter().map(|it| &it.1).filter(|wait| wait.lock != 0));
    for wait in &stuck {
        let (tally, wait_ns) = (tallies.entry(wait.lock).or_default(), span.ns(wait.ticks));
        tally.add_waiter(names.locations(wait.stack()), Waiting { waits: 1, wait_ns }, wait_ns);
        tally.unfinished += 1;
    }
    // The most recent waiter has the freshest record of who holds the lock.
    let (mut latest_first, mut open) = (stuck, HashMap::new());
    latest_first.sort_by_key(|wait| (wait.lock, wait.ticks));
    for waits in latest_first.chunk_by(|one, other| one.lock == other.lock) {
        let (latest, earliest) = (waits[0], waits[waits.len() - 1]);
        tallies.entry(latest.lock).or_default().charge_rest_to(names.locations(latest.holder_site));
        let holder = file.holders.get(usize::from(latest.lock) - 1);
        let since = holder.map_or(0, |holder| holder.seen_since.get());
        // Skip rwlocks: we cannot tell whether the open hold is shared or exclusive.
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
