//! Works out which threads made the steps of each cycle.
//!
//! A cycle shows one request for each step. Other threads may have made the same step from other
//! places, or with other locks held, and they count too.

use std::hash::Hash;

use foldhash::{HashMap, HashSet};

use super::{Acceptance, Askers, Edge, Index, Search, Step, ancestors};

/// How many other threads' requests are tried in one cycle.
const MAX_REPLACEMENTS: usize = 64;

/// By the held lock and the wanted one: each request that takes them in that order.
type Variants = HashMap<(Index, Index), Vec<Step>>;

impl<'a, L, S: Eq + Hash> Search<'a, L, S> {
    pub(super) fn with_askers(
        &mut self,
        cycles: Vec<Vec<Step>>,
        mut judge: impl FnMut(&Edge<L, S>) -> Acceptance,
    ) -> Vec<Vec<Edge<'a, L, S>>> {
        let variants = self.variants();
        let describe = |mut cycle: Vec<Step>| {
            self.show_second_thread(&mut cycle, &variants, &mut judge);
            let edge = |step| {
                let askers = self.askers(&variants[&self.pair(step)]).unwrap_or(Askers::Several);
                Edge { askers, ..self.edge(step) }
            };
            cycle.into_iter().map(edge).collect()
        };
        cycles.into_iter().map(describe).collect()
    }

    fn askers(&self, steps: &[Step]) -> Option<Askers> {
        steps.iter().map(|&step| self.edge(step).askers).reduce(Askers::and)
    }

    /// The variants of the reported steps.
    fn variants(&self) -> Variants {
        let wanted: HashSet<_> = self.reported.iter().map(|&(_, lock)| lock).collect();
        let (nodes, mut variants) = (&self.graph.nodes, Variants::default());
        for (request, node) in (0..).zip(nodes) {
            if self.graph.is_request(node) && wanted.contains(&node.lock) {
                let steps = ancestors(nodes, request).map(|held| Step { held, request });
                for step in steps.filter(|&step| self.reported.contains(&self.pair(step))) {
                    variants.entry(self.pair(step)).or_default().push(step);
                }
            }
        }
        variants
    }

    /// If one thread made all of a cycle's requests, replaces one by another thread's that can
    /// deadlock with the rest.
    fn show_second_thread(
        &mut self,
        cycle: &mut [Step],
        variants: &Variants,
        judge: &mut impl FnMut(&Edge<L, S>) -> Acceptance,
    ) {
        let Some(only @ Askers::One(_)) = self.askers(cycle) else { return };
        let all = cycle.iter().enumerate().flat_map(|(at, &step)| {
            variants[&self.pair(step)].iter().map(move |&other| (at, other))
        });
        let others = all.filter(|&(_, other)| self.edge(other).askers != only);
        for (at, other) in Vec::from_iter(others.take(MAX_REPLACEMENTS)) {
            let shown = std::mem::replace(&mut cycle[at], other);
            if self.can_deadlock(cycle, &mut 0) && judge(&self.edge(other)) == Acceptance::New {
                return;
            }
            cycle[at] = shown;
        }
    }
}
