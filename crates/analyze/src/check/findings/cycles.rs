//! Turns the cycles in lock order into findings.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};

use rlock_report::model::*;

use super::{Findings, Item};
use crate::check::history::{History, LockId, Node, Site, recorded};
use crate::check::order::{Acceptance, Askers, Edge};
use crate::check::suppressions::{Subject, stable_name};
use crate::symbols::Naming;

/// Gives one number to the uses that no suppression can tell apart, such as those of an array's locks
/// from one place. Each map saves the work of making the next one's key.
#[derive(Default)]
struct Classes {
    by_address: HashMap<(u64, Site), usize>,
    by_naming: HashMap<(Naming, Site), usize>,
    /// By the lock's name in a written entry, and the entries that match its whole name.
    by_name: HashMap<(String, Vec<usize>, Site), usize>,
}

impl Classes {
    fn of(&mut self, used: &Node, findings: &mut Findings) -> usize {
        let Self { by_address, by_naming, by_name } = self;
        *by_address.entry((used.lock.address, used.stack)).or_insert_with(|| {
            *by_naming.entry((findings.naming(recorded(used)), used.stack)).or_insert_with(|| {
                let (lock, next) = (findings.named(recorded(used)).lock, by_name.len());
                let matching = findings.suppressions.matching_name(&lock.name);
                *by_name.entry((stable_name(&lock), matching, used.stack)).or_insert(next)
            })
        })
    }
}

impl Findings<'_> {
    fn step(&mut self, edge: &Edge<LockId, Site>) -> Step {
        let (held, then) = (self.named(recorded(edge.held)), self.named(recorded(edge.wanted)));
        Step { thread: None, held, then }
    }

    /// Names the cycles. Those with the same stacks are named once and counted, since naming costs
    /// far more than finding.
    fn cycles(&mut self, cycles: &[Vec<Edge<LockId, Site>>]) -> Vec<Item> {
        let (mut findings, mut places) = (Vec::<Finding>::new(), HashMap::new());
        for edges in cycles {
            let locks =
                edges.iter().map(|edge| (edge.wanted.lock.address, edge.wanted.lock.serial));
            if self.deadlocked.contains(&locks.collect()) {
                continue;
            }
            let stacks =
                edges.iter().map(|edge| [edge.held, edge.wanted].map(|it| recorded(it).stack));
            let place = *places.entry(BTreeSet::from_iter(stacks)).or_insert_with(|| {
                let steps = edges.iter().map(|edge| self.step(edge)).collect();
                findings.push(Finding { count: 0, ..Finding::new(Problem::OrderCycle, steps) });
                findings.len() - 1
            });
            let threads = edges.iter().map(|edge| edge.askers).reduce(Askers::and);
            let threads =
                threads.map(|it| if it == Askers::Several { MadeBy::Several } else { MadeBy::One });
            let finding = &mut findings[place];
            (finding.count, finding.threads) = (finding.count + 1, finding.threads.max(threads));
        }
        findings.into_iter().map(Item::Finding).collect()
    }

    /// Adds the cycles in lock order. Returns whether the search was complete.
    pub fn add_cycles(&mut self, history: &History, with_entries: bool) -> bool {
        let (graph, has_entries) = (&history.graph, !self.suppressions.is_empty());
        let (this, classes) = (RefCell::new(self), RefCell::new(Classes::default()));
        let class = |used: &Node| classes.borrow_mut().of(used, &mut this.borrow_mut());
        let (mut judged, has_ignored) = (HashMap::new(), Cell::new(false));
        let mut judge = |edge: &Edge<LockId, Site>| {
            let judged = judged.entry([edge.held, edge.wanted].map(class)).or_insert_with(|| {
                let Step { held, then, .. } = this.borrow_mut().step(edge);
                let subject = Subject::step(&held, &then);
                (this.borrow().suppressions.acceptance(&subject), subject.entry())
            });
            has_ignored.set(has_ignored.get() || judged.0 == Acceptance::Ignored);
            judged.clone()
        };
        let mut found = if has_entries {
            graph.new_cycles(class, |edge| judge(edge).0)
        } else {
            graph.cycles()
        };
        // Reported cycles share no step, so others may be hidden behind them. Visit those too, to
        // write their entries and to mark the entries that match them as used.
        if (with_entries || has_entries) && !found.cycles.is_empty() {
            let rest = graph.new_cycles(class, |edge| match judge(edge) {
                (Acceptance::New, entry) => {
                    this.borrow_mut().entries.insert(entry);
                    Acceptance::Known
                }
                (acceptance, _) => acceptance,
            });
            found.complete &= rest.complete || !with_entries;
        }
        let mut accepted = Vec::new();
        if has_entries {
            let only_known = |edge: &Edge<LockId, Site>| match judge(edge).0 {
                Acceptance::Known => Acceptance::New,
                _ => Acceptance::Ignored,
            };
            accepted = graph.new_cycles(class, only_known).cycles;
        }
        if has_ignored.get() {
            let mut is_ignored = |edge: &Edge<LockId, Site>| judge(edge).0 == Acceptance::Ignored;
            let all = graph.cycles().cycles.into_iter();
            accepted.extend(all.filter(|cycle| cycle.iter().any(&mut is_ignored)));
        }
        let this = this.into_inner();
        this.cycles(&found.cycles).into_iter().for_each(|item| this.shown.add(item));
        this.cycles(&accepted).into_iter().for_each(|item| this.suppressed.add(item));
        found.complete
    }
}
