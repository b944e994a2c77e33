//! Who waited for a lock, for how long, and whose fault it was.

use std::collections::HashMap;
use std::time::Instant;

use pyo3::prelude::*;

use super::recorder::Label;
use super::stacks::StackId;

/// The most holders' and waiters' stacks, summed over the locks.
const MAX_PLACES: usize = 65_536;

/// One wait in progress.
pub struct Stopwatch {
    start: Instant,
    charged_until: Instant,
    /// Nanoseconds by holder, with the latest holder last.
    charges: Vec<(StackId, u64)>,
}

impl Stopwatch {
    pub fn start() -> Self {
        let start = Instant::now();
        Self { start, charged_until: start, charges: Vec::new() }
    }

    /// Blames `holder` for the time since the last charge.
    pub fn charge(&mut self, holder: StackId) {
        let now = Instant::now();
        let ns = (now - std::mem::replace(&mut self.charged_until, now)).as_nanos() as u64;
        let known = self.charges.iter().position(|&(stack, _)| stack == holder);
        let before = known.map_or(0, |index| self.charges.swap_remove(index).1);
        self.charges.push((holder, before + ns));
    }

    pub fn last_holder(&self) -> StackId {
        self.charges.last().and_then(|&(stack, _)| stack)
    }
}

/// Waits and nanoseconds.
type Sum = (u64, u64);

fn add(sum: &mut Sum, more: Sum) {
    *sum = (sum.0 + more.0, sum.1 + more.1);
}

#[derive(Default, IntoPyObject)]
pub struct Contention {
    instances: u64,
    total: Sum,
    longest_ns: u64,
    unfinished: u64,
    holders: HashMap<StackId, Sum>,
    waiters: HashMap<StackId, Sum>,
}

impl Contention {
    fn places(&self) -> usize {
        self.holders.len() + self.waiters.len()
    }

    /// Whether it has every place that `other` has.
    fn covers(&self, other: &Self) -> bool {
        other.holders.keys().all(|stack| self.holders.contains_key(stack))
            && other.waiters.keys().all(|stack| self.waiters.contains_key(stack))
    }

    /// Returns how many places were new.
    fn absorb(&mut self, other: Self) -> usize {
        let before = self.places();
        self.instances += other.instances;
        add(&mut self.total, other.total);
        self.longest_ns = self.longest_ns.max(other.longest_ns);
        self.unfinished += other.unfinished;
        for (mine, theirs) in
            [(&mut self.holders, other.holders), (&mut self.waiters, other.waiters)]
        {
            theirs.into_iter().for_each(|(stack, sum)| add(mine.entry(stack).or_default(), sum));
        }
        self.places() - before
    }
}

#[derive(Default)]
pub struct Ledger {
    locks: HashMap<Label, Contention>,
    places: usize,
    pub dropped: Sum,
}

impl Ledger {
    /// Enters a wait whose time has all been charged.
    pub fn enter(&mut self, lock: Label, waiter: StackId, watch: Stopwatch, finished: bool) {
        let ns = (watch.charged_until - watch.start).as_nanos() as u64;
        let known = self.locks.get(&lock);
        let wait = Contention {
            instances: known.is_none().into(),
            total: (1, ns),
            longest_ns: ns,
            unfinished: (!finished).into(),
            holders: watch.charges.into_iter().map(|(stack, ns)| (stack, (1, ns))).collect(),
            waiters: [(waiter, (1, ns))].into(),
        };
        if self.places + wait.places() > MAX_PLACES && !known.is_some_and(|all| all.covers(&wait)) {
            return add(&mut self.dropped, wait.total);
        }
        self.places += self.locks.entry(lock).or_default().absorb(wait);
    }

    /// Merges a lock that is gone with the others that were first used in the same place.
    pub fn retire(&mut self, lock: Label) {
        if let Some(contention) = self.locks.remove(&lock) {
            self.places -= contention.places();
            let group = Label { serial: 0, address: 0, ..lock };
            self.places += self.locks.entry(group).or_default().absorb(contention);
        }
    }

    pub fn into_rows(self) -> Vec<(Label, Contention)> {
        self.locks.into_iter().collect()
    }
}
