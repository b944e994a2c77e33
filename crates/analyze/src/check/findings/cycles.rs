//! Turns the cycles in lock order into findings.

use std::collections::HashMap;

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

    fn cycle(&mut self, edges: &[Edge<LockId, Site>]) -> Option<Item> {
        let locks = edges.iter().map(|edge| (edge.wanted.lock.address, edge.wanted.lock.serial));
        if self.deadlocked.contains(&locks.collect()) {
            return None;
        }
        let threads = match edges.iter().map(|edge| edge.askers).reduce(Askers::and)? {
            Askers::One(_) => Some(MadeBy::One),
            Askers::Several => Some(MadeBy::Several),
        };
        let steps = edges.iter().map(|edge| self.step(edge)).collect();
        Some(Item::Finding(Finding { threads, ..Finding::new(Problem::OrderCycle, steps) }))
    }

    /// Adds the cycles in lock order. Returns whether the search was complete.
    pub fn add_cycles(&mut self, history: &History, with_entries: bool) -> bool {
        let mut judged = HashMap::new();
        let mut judge = |this: &mut Self, edge: &Edge<LockId, Site>| {
            let key = [edge.held, edge.wanted].map(|used| (used.lock.address, used.stack));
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
        for cycle in &found.cycles {
            if let Some(item) = self.cycle(cycle) {
                self.shown.add(item);
            }
        }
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
            for cycle in &accepted.cycles {
                if let Some(item) = self.cycle(cycle) {
                    self.suppressed.add(item);
                }
            }
        }
        found.complete
    }
}
