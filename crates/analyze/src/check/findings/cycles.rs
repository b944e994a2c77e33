//! Turns the cycles in lock order into findings.

use std::collections::{BTreeSet, HashMap};

use rlock_report::model::*;

use super::{Findings, Item};
use crate::check::history::{History, LockId, Site, recorded};
use crate::check::order::{Acceptance, Askers, Edge};
use crate::check::suppressions::Subject;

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
        // Suppressions see only names and stacks, so uses that share those get one number.
        let (mut numbers, mut likes) = (HashMap::new(), HashMap::new());
        let mut judged = HashMap::new();
        let mut judge = |this: &mut Self, edge: &Edge<LockId, Site>| {
            let key = [edge.held, edge.wanted].map(|used| {
                *numbers.entry((used.lock.address, used.stack)).or_insert_with(|| {
                    let next = likes.len();
                    *likes.entry((this.naming(recorded(used)), used.stack)).or_insert(next)
                })
            });
            let judged = judged.entry(key).or_insert_with(|| {
                let Step { held, then, .. } = this.step(edge);
                let subject = Subject::step(&held, &then);
                (this.suppressions.acceptance(&subject), subject.entry())
            });
            judged.clone()
        };
        let (graph, has_entries) = (&history.graph, !self.suppressions.is_empty());
        let mut found =
            if has_entries { graph.new_cycles(|edge| judge(self, edge).0) } else { graph.cycles() };
        self.cycles(&found.cycles).into_iter().for_each(|item| self.shown.add(item));
        // Reported cycles share no step, so others may be hidden behind them. Visit those too, to
        // write their entries and to mark the entries that match them as used.
        if (with_entries || has_entries) && !found.cycles.is_empty() {
            let rest = graph.new_cycles(|edge| match judge(self, edge) {
                (Acceptance::New, entry) => {
                    self.entries.insert(entry);
                    Acceptance::Known
                }
                (acceptance, _) => acceptance,
            });
            found.complete &= rest.complete || !with_entries;
        }
        if has_entries {
            let mut accepted = graph.new_cycles(|edge| match judge(self, edge).0 {
                Acceptance::Known => Acceptance::New,
                _ => Acceptance::Ignored,
            });
            accepted.cycles.extend(graph.cycles().cycles.into_iter().filter(|cycle| {
                cycle.iter().any(|edge| judge(self, edge).0 == Acceptance::Ignored)
            }));
            self.cycles(&accepted.cycles).into_iter().for_each(|item| self.suppressed.add(item));
        }
        found.complete
    }
}
