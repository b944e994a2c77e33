//! The search: breadth first over paths, inside the strongly connected components.
//!
//! Whether a step fits depends on the whole path before it, so the worst case is exponential, and
//! the work is limited.

use std::collections::{HashMap, HashSet};

use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;

use crate::{Access, Shape};

/// Comparisons of two steps: in all (about a second), and from one starting step.
const WORK: usize = 50_000_000;
const WORK_FROM_ONE_STEP: usize = 2_000_000;

/// An edge: a request, and which of its held locks the edge starts from.
#[derive(Clone, Copy)]
pub struct Step {
    pub request: usize,
    pub held: usize,
}

struct Search<'a> {
    shapes: &'a [Shape],
    /// The steps that may still be on a cycle, and the same by the lock that they start from.
    steps: Vec<Step>,
    leaving: HashMap<u32, Vec<Step>>,
    /// The pairs of locks in the cycles found so far.
    reported: HashSet<(u32, u32)>,
    work_left: usize,
    complete: bool,
}

/// The cycles, and whether the search was complete.
pub fn cycles(shapes: &[Shape]) -> (Vec<Vec<Step>>, bool) {
    let steps = (shapes.iter().enumerate())
        .flat_map(|(request, shape)| (0..shape.held.len()).map(move |held| Step { request, held }))
        .collect();
    let (leaving, reported) = Default::default();
    let mut search = Search { shapes, steps, leaving, reported, work_left: WORK, complete: true };
    let mut found = Vec::new();
    for longest in [2, usize::MAX] {
        search.prune();
        for first in search.steps.clone() {
            if search.work_left == 0 {
                return (found, false);
            }
            let Some(cycle) = search.shortest_from(first, longest) else { continue };
            for &step in &cycle {
                search.reported.insert(search.pair(step));
            }
            if cycle.len() > 2 {
                search.prune();
            }
            found.push(cycle);
        }
    }
    (found, search.complete)
}

impl Search<'_> {
    fn held(&self, step: Step) -> (u32, Access) {
        self.shapes[step.request].held[step.held]
    }

    fn wanted(&self, step: Step) -> (u32, Access) {
        self.shapes[step.request].wanted
    }

    fn pair(&self, step: Step) -> (u32, u32) {
        (self.held(step).0, self.wanted(step).0)
    }

    /// Drops the steps that are reported, or on no cycle.
    fn prune(&mut self) {
        let mut steps = std::mem::take(&mut self.steps);
        self.work_left = self.work_left.saturating_sub(steps.len());
        steps.retain(|&step| !self.reported.contains(&self.pair(step)));
        let graph = DiGraph::<(), ()>::from_edges(steps.iter().map(|&step| self.pair(step)));
        let mut component = vec![0; graph.node_count()];
        for (number, locks) in kosaraju_scc(&graph).iter().enumerate() {
            locks.iter().for_each(|lock| component[lock.index()] = number);
        }
        steps.retain(|&step| {
            let (from, to) = self.pair(step);
            component[from as usize] == component[to as usize]
        });
        self.leaving.clear();
        for &step in &steps {
            self.leaving.entry(self.held(step).0).or_default().push(step);
        }
        self.steps = steps;
    }

    /// Whether the thread at `step` waits for the one at `next`.
    fn is_blocked_by(&self, step: Step, next: Step) -> bool {
        let ((wanted, how), (held, access)) = (self.wanted(step), self.held(next));
        wanted == held && how.waits_for(access)
    }

    /// Whether two threads can be at these steps of one cycle at once.
    fn can_coincide(&self, one: Step, other: Step) -> bool {
        let excludes = |&(lock, access): &(u32, Access)| {
            (self.shapes[other.request].held.iter())
                .any(|&(same, theirs)| lock == same && access.min(theirs) == Access::Exclusive)
        };
        self.held(one).0 != self.held(other).0
            && !self.shapes[one.request].held.iter().any(excludes)
    }

    fn shortest_from(&mut self, first: Step, longest: usize) -> Option<Vec<Step>> {
        if self.reported.contains(&self.pair(first)) {
            return None;
        }
        // Each path is its last step, and the index of the path before that.
        let mut paths: Vec<(Step, Option<usize>)> = vec![(first, None)];
        let (mut at, mut work, limit) = (0, 0, self.work_left.min(WORK_FROM_ONE_STEP));
        let cycle = 'search: loop {
            let Some(&(last, _)) = paths.get(at) else { break None };
            if work > limit {
                self.complete = false;
                break None;
            }
            let back = std::iter::successors(Some(at), |&index| paths[index].1);
            let path: Vec<Step> = back.map(|index| paths[index].0).collect();
            for &next in self.leaving.get(&self.wanted(last).0).into_iter().flatten() {
                work += path.len();
                let closes = self.is_blocked_by(next, first);
                if !(closes || path.len() + 1 < longest)
                    || !self.is_blocked_by(last, next)
                    || !path.iter().all(|&step| self.can_coincide(step, next))
                    || self.reported.contains(&self.pair(next))
                {
                    continue;
                }
                if closes {
                    break 'search Some(path.into_iter().rev().chain([next]).collect());
                }
                paths.push((next, Some(at)));
            }
            at += 1;
        };
        self.work_left = self.work_left.saturating_sub(work);
        cycle
    }
}
