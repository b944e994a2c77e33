//! The shortest *route* back to a request: a cycle of locks, whose steps may still rule each other
//! out.
//!
//! Every cycle is a route, and nearly every route is a cycle. A search for one visits each lock
//! once, and works from both ends, so it sees only a small part of a dense graph.

use std::hash::Hash;

use super::{Access, Index, OutOfWork, Search, Step, ancestors};

/// The two sides of the search: along the steps from the request, and against them from its holds.
const FORWARD: usize = 0;
const BACKWARD: usize = 1;

impl<L, S: Eq + Hash> Search<'_, L, S> {
    /// The shortest route that begins with `first`, and ends with a request for one of `closers`.
    pub(super) fn route(
        &mut self,
        first: Index,
        closers: Vec<Index>,
        limit: usize,
        work: &mut usize,
    ) -> Result<Option<Vec<Step>>, OutOfWork> {
        self.round += 1;
        self.mark_request(first, work);
        let start = self.node(first).lock;
        let component = self.component[start as usize];
        let mut frontiers = [vec![start], closers];
        for (side, locks) in frontiers.iter().enumerate() {
            locks.iter().for_each(|&it| self.marks[it as usize].reached[side] = (self.round, None));
        }
        while frontiers.iter().all(|locks| !locks.is_empty()) {
            let side = usize::from(frontiers[BACKWARD].len() < frontiers[FORWARD].len());
            for lock in std::mem::take(&mut frontiers[side]) {
                let steps = match side {
                    FORWARD => self.followers((lock, Access::Exclusive), component, work),
                    _ => self.predecessors(lock, component, work),
                };
                for step in steps {
                    let next = self.far_end(step, side);
                    let reached = &mut self.marks[next as usize].reached;
                    if reached[side].0 == self.round {
                        continue;
                    }
                    reached[side] = (self.round, Some(step));
                    if reached[1 - side].0 == self.round {
                        return Ok(Some(self.route_through(next, first)));
                    }
                    frontiers[side].push(next);
                }
                if *work > limit {
                    return Err(OutOfWork);
                }
            }
        }
        Ok(None)
    }

    /// The lock that one side of the search reaches by a step.
    fn far_end(&self, step: Step, side: usize) -> Index {
        self.node(if side == FORWARD { step.request } else { step.held }).lock
    }

    /// The steps that ask for `lock`, and can happen at the same time as the marked request.
    fn predecessors(&self, lock: Index, component: usize, work: &mut usize) -> Vec<Step> {
        let mut steps = Vec::new();
        for &request in &self.requests[lock as usize] {
            let held = ancestors(&self.graph.nodes, request);
            if !held.clone().inspect(|_| *work += 4).any(|node| self.is_excluded(node)) {
                let held =
                    held.filter(|&it| self.component[self.node(it).lock as usize] == component);
                steps.extend(
                    held.map(|held| Step { held, request }).filter(|&it| self.is_usable(it)),
                );
            }
        }
        steps
    }

    /// Joins the two halves of a route, which have met at `lock`.
    fn route_through(&self, lock: Index, first: Index) -> Vec<Step> {
        let half = |side: usize| {
            let step_to = move |lock: Index| self.marks[lock as usize].reached[side].1;
            std::iter::successors(step_to(lock), move |&it| step_to(self.far_end(it, 1 - side)))
        };
        let closer = half(BACKWARD).last().map_or(lock, |step| self.node(step.request).lock);
        let mut route = Vec::from_iter(half(FORWARD));
        route.push(Step { held: self.marks[closer as usize].closer.1, request: first });
        route.reverse();
        route.extend(half(BACKWARD));
        route
    }
}
