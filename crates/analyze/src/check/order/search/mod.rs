//! The search: breadth first over paths of requests, inside the strongly connected components.
//!
//! Whether a request fits depends on the whole path before it, so the worst case is exponential,
//! and the work is limited. `route` settles most searches before it comes to that. `askers` then
//! works out which threads made each cycle.

mod askers;
mod route;

use std::hash::Hash;

use foldhash::{HashMap, HashSet};
use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;

use super::{
    Acceptance, Access, Askers, Edge, Found, Graph, Index, Node, Use, ancestors, is_blocked_by,
};

/// Limits on node visits: for the whole search (a second or two), and from one starting request.
const MAX_WORK: usize = 400_000_000;
const MAX_WORK_FROM_ONE: usize = 4_000_000;
/// Once this many steps with one pair of stacks are reported, no search starts from another. Its
/// cycle would only add to the count of a finding, unless it has a step that starts a search itself.
const MAX_REPEATS: usize = 1000;
/// A request under more locks than this is not pruned for its class alone. With thousands of locks
/// held, that would take millions of edges.
const MAX_DIRECT_EDGES: usize = 16;

/// An edge: the nodes of a held lock, and of the request.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Step {
    held: Index,
    request: Index,
}

/// Marks on one lock. Each is the number of the round that set it, so a new round clears them all.
#[derive(Clone, Copy, Default)]
struct Marks {
    /// The last rounds in which the path held the lock, held it exclusively, and asked for it.
    held: usize,
    excluded: usize,
    wanted: usize,
    /// If the starting request holds the lock: that search's round, and the holding node. A request
    /// for this lock closes the cycle.
    closer: (usize, Index),
    /// The last rounds in which a route reached the lock from its start and from its end, and by
    /// which step.
    reached: [(usize, Option<Step>); 2],
}

struct OutOfWork;

struct Search<'a, L, S> {
    graph: &'a Graph<L, S>,
    /// By node: whether it is a request that may still be on a cycle.
    is_open: Vec<bool>,
    /// By lock: the nodes that hold it and have an open request below them.
    holds: Vec<Vec<Index>>,
    /// By lock: the open requests for it.
    requests: Vec<Vec<Index>>,
    /// By node: the children that are open requests, or have one below them.
    children: Vec<Vec<Index>>,
    /// By lock: its strongly connected component.
    component: Vec<usize>,
    marks: Vec<Marks>,
    round: usize,
    /// The pairs of locks in the cycles found so far.
    reported: HashSet<(Index, Index)>,
    /// How many of their steps have each pair of stacks.
    repeats: HashMap<[&'a S; 2], usize>,
    /// By node that may be on a cycle: the class of its use.
    classes: Vec<usize>,
    /// The steps that the suppressions accept, by the classes of their two nodes.
    accepted: HashMap<[usize; 2], Acceptance>,
    /// The wanted locks of the steps that were judged and ruled out.
    lost: HashSet<Index>,
    /// Set if steps have been ruled out since the last pruning. The value is what a pruning costs.
    stale: Option<usize>,
    work_left: usize,
}

pub fn cycles<'a, L, S: Eq + Hash>(
    graph: &'a Graph<L, S>,
    mut class: impl FnMut(&Use<L, S>) -> usize,
    mut judge: impl FnMut(&Edge<L, S>) -> Acceptance,
) -> Found<'a, L, S> {
    let (mut search, mut cycles, mut complete) = (Search::new(graph), Vec::new(), true);
    let size = search.prune();
    for (at, node) in graph.nodes.iter().enumerate() {
        let matters = search.is_open[at] || !search.children[at].is_empty();
        search.classes.push(if matters { class(&node.used) } else { usize::MAX });
    }
    for longest in [2, usize::MAX] {
        for first in 0..graph.nodes.len() as Index {
            while let Some(cycle) = search.next_from(first, longest, &mut complete) {
                let acceptances = Vec::from_iter(cycle.iter().map(|&it| judge(&search.edge(it))));
                if acceptances.contains(&Acceptance::New)
                    && !acceptances.contains(&Acceptance::Ignored)
                {
                    cycle.iter().for_each(|&step| search.report(step));
                    cycles.push(cycle);
                } else {
                    cycle
                        .into_iter()
                        .zip(&acceptances)
                        .for_each(|(step, &it)| search.note(step, it));
                }
                if acceptances.iter().any(|&acceptance| acceptance != Acceptance::Known) {
                    search.stale = Some(size);
                }
            }
        }
        if longest == 2 && search.stale.is_some() {
            search.prune();
        }
    }
    Found { cycles: search.with_askers(cycles, judge), complete }
}

impl<'a, L, S: Eq + Hash> Search<'a, L, S> {
    fn new(graph: &'a Graph<L, S>) -> Self {
        let (holds, requests, children, component, reported, accepted) = Default::default();
        Self {
            graph,
            is_open: graph.nodes.iter().map(|node| graph.is_request(node)).collect(),
            holds,
            requests,
            children,
            component,
            marks: vec![Marks::default(); graph.locks.len()],
            round: 0,
            reported,
            repeats: HashMap::default(),
            classes: Vec::new(),
            accepted,
            lost: HashSet::default(),
            stale: None,
            work_left: MAX_WORK,
        }
    }

    fn node(&self, node: Index) -> &'a Node<L, S> {
        &self.graph.nodes[node as usize]
    }

    /// The step, with the threads that made this one request.
    fn edge(&self, step: Step) -> Edge<'a, L, S> {
        let (held, wanted) = (self.node(step.held), self.node(step.request));
        let askers = wanted.request.map_or(Askers::Several, |request| request.askers);
        Edge { held: &held.used, wanted: &wanted.used, askers }
    }

    fn pair(&self, step: Step) -> (Index, Index) {
        (self.node(step.held).lock, self.node(step.request).lock)
    }

    fn stacks(&self, step: Step) -> [&'a S; 2] {
        [step.held, step.request].map(|node| &self.node(node).used.stack)
    }

    fn classes(&self, step: Step) -> [usize; 2] {
        [step.held, step.request].map(|node| self.classes[node as usize])
    }

    fn report(&mut self, step: Step) {
        self.reported.insert(self.pair(step));
        self.lost.insert(self.pair(step).1);
        *self.repeats.entry(self.stacks(step)).or_default() += 1;
    }

    /// Notes the acceptance of a step whose cycle is not reported.
    fn note(&mut self, step: Step, acceptance: Acceptance) {
        if acceptance != Acceptance::New {
            self.accepted.insert(self.classes(step), acceptance);
        }
        if acceptance == Acceptance::Ignored {
            self.lost.insert(self.pair(step).1);
        }
    }

    fn is_usable(&self, step: Step) -> bool {
        !self.reported.contains(&self.pair(step))
            && self.accepted.get(&self.classes(step)) != Some(&Acceptance::Ignored)
    }

    /// By node: whether an open request is below it.
    fn above_open(&self) -> Vec<bool> {
        let mut is_above = vec![false; self.is_open.len()];
        for (at, node) in self.graph.nodes.iter().enumerate().rev() {
            if let Some(parent) = node.parent.filter(|_| is_above[at] || self.is_open[at]) {
                is_above[parent as usize] = true;
            }
        }
        is_above
    }

    /// Closes the requests that are on no cycle. Returns the work that it took.
    fn prune(&mut self) -> usize {
        let (nodes, locks) = (&self.graph.nodes[..], self.marks.len());
        // Edges run from a held lock to its node, and down the tree to each request, so there are
        // about as many as nodes. A request with a step that has been ruled out gets a direct edge
        // for each remaining step instead.
        let vertex = |node: Index| locks as Index + node;
        let ignored = self.accepted.iter().filter(|&(_, &it)| it == Acceptance::Ignored);
        let ignored: HashSet<_> = ignored.map(|([_, wanted], _)| wanted).collect();
        let has_lost_step = |at: Index| {
            self.lost.contains(&self.node(at).lock)
                || self.classes.get(at as usize).is_some_and(|class| ignored.contains(class))
                    && ancestors(nodes, at).nth(MAX_DIRECT_EDGES).is_none()
        };
        let (is_above, mut edges) = (self.above_open(), Vec::new());
        let mut entries = Vec::new();
        for (at, node) in (0..).zip(nodes) {
            if is_above[at as usize] {
                edges.push((node.lock, vertex(at)));
                edges.extend(node.parent.map(|parent| (vertex(parent), vertex(at))));
            }
            if self.is_open[at as usize] && has_lost_step(at) {
                let steps = ancestors(nodes, at).map(|held| Step { held, request: at });
                entries
                    .extend(steps.filter(|&it| self.is_usable(it)).map(|it| (self.pair(it).0, at)));
            } else if self.is_open[at as usize] {
                entries.extend(node.parent.map(|parent| (vertex(parent), at)));
            }
        }
        edges.extend(entries.iter().map(|&(from, request)| (from, self.node(request).lock)));
        self.component = vec![0; locks + nodes.len()];
        for (number, vertices) in
            kosaraju_scc(&DiGraph::<(), ()>::from_edges(&edges)).iter().enumerate()
        {
            vertices.iter().for_each(|vertex| self.component[vertex.index()] = number);
        }
        self.is_open.fill(false);
        for (from, request) in entries {
            let to = self.node(request).lock;
            self.is_open[request as usize] |=
                self.component[from as usize] == self.component[to as usize];
        }

        let is_above = self.above_open();
        (self.holds, self.children) = (vec![vec![]; locks], vec![vec![]; nodes.len()]);
        self.requests = vec![vec![]; locks];
        for (at, node) in (0..).zip(nodes) {
            if is_above[at as usize] {
                self.holds[node.lock as usize].push(at);
            }
            if self.is_open[at as usize] {
                self.requests[node.lock as usize].push(at);
            }
            if let Some(parent) = node.parent
                && (is_above[at as usize] || self.is_open[at as usize])
            {
                self.children[parent as usize].push(at);
            }
        }
        self.stale = None;
        let work = 8 * (nodes.len() + edges.len());
        self.work_left = self.work_left.saturating_sub(work);
        work
    }

    /// The next cycle that starts at `first`. Prunes the graph and retries once the search has cost
    /// more than a pruning would.
    fn next_from(
        &mut self,
        first: Index,
        longest: usize,
        complete: &mut bool,
    ) -> Option<Vec<Step>> {
        while self.is_open[first as usize] {
            let limit = self.stale.unwrap_or(usize::MAX).min(MAX_WORK_FROM_ONE).min(self.work_left);
            let mut work = 0;
            let result = self.shortest_from(first, longest, limit, &mut work);
            self.work_left = self.work_left.saturating_sub(work);
            match result {
                Ok(cycle) => return cycle,
                Err(OutOfWork) if self.stale.is_some() && self.work_left > 0 => _ = self.prune(),
                Err(OutOfWork) => {
                    *complete = false;
                    break;
                }
            }
        }
        None
    }

    /// The shortest cycle that begins with a step of `first` that is neither reported nor accepted.
    fn shortest_from(
        &mut self,
        first: Index,
        longest: usize,
        limit: usize,
        work: &mut usize,
    ) -> Result<Option<Vec<Step>>, OutOfWork> {
        if limit == 0 {
            return Err(OutOfWork);
        }
        let nodes = &self.graph.nodes[..];
        let component = self.component[self.node(first).lock as usize];
        self.round += 1;
        let (search, mut closers) = (self.round, Vec::new());
        for held in ancestors(nodes, first) {
            let (step, lock) = (Step { held, request: first }, self.node(held).lock as usize);
            if self.component[lock] == component
                && !self.reported.contains(&self.pair(step))
                && !self.accepted.contains_key(&self.classes(step))
                && self.repeats.get(&self.stacks(step)).is_none_or(|&it| it < MAX_REPEATS)
            {
                self.marks[lock].closer = (search, held);
                closers.push(lock as Index);
            }
            *work += 1;
        }
        if closers.is_empty() {
            return Ok(None);
        }
        if longest > 2 {
            let route = self.route(first, closers, limit, work)?;
            if route.as_ref().is_none_or(|cycle| self.can_deadlock(cycle, work)) {
                return Ok(route);
            }
        }
        // Each path is its last step, and the index of the path before that. The first step's held
        // lock is known only at the end.
        let mut paths = vec![(Step { held: first, request: first }, None)];
        let mut at = 0;
        while at < paths.len() {
            let back = std::iter::successors(Some(at), |&index| paths[index].1);
            let mut path = Vec::from_iter(back.map(|index| paths[index].0));
            self.mark(&path, work);
            let last = self.node(path[0].request);
            for next in self.followers((last.lock, last.used.access), component, work) {
                let Node { lock, used, .. } = self.node(next.request);
                let (round, closer) = self.marks[*lock as usize].closer;
                if round == search && is_blocked_by(used.access, self.node(closer).used.access) {
                    path.reverse();
                    path[0].held = closer;
                    path.push(next);
                    return Ok(Some(path));
                }
                if path.len() + 1 < longest {
                    paths.push((next, Some(at)));
                }
            }
            if *work > limit {
                return Err(OutOfWork);
            }
            at += 1;
        }
        Ok(None)
    }

    /// Starts a new round, and marks the locks that `path` holds and asks for.
    fn mark(&mut self, path: &[Step], work: &mut usize) {
        self.round += 1;
        path.iter().for_each(|step| self.mark_request(step.request, work));
    }

    fn mark_request(&mut self, request: Index, work: &mut usize) {
        let wanted = self.node(request).lock;
        self.marks[wanted as usize].wanted = self.round;
        for held in ancestors(&self.graph.nodes, request) {
            let Node { lock, used, .. } = self.node(held);
            let marks = &mut self.marks[*lock as usize];
            marks.held = self.round;
            if used.access == Access::Exclusive {
                marks.excluded = self.round;
            }
            *work += 1;
        }
    }

    /// Whether threads could be at all steps of a cycle of locks at once, each blocked by the next.
    fn can_deadlock(&mut self, cycle: &[Step], work: &mut usize) -> bool {
        self.round += 1;
        cycle.iter().zip(cycle.iter().cycle().skip(1)).all(|(step, next)| {
            let [wanted, held] = [step.request, next.held].map(|it| self.node(it).used.access);
            let is_excluded =
                ancestors(&self.graph.nodes, step.request).any(|node| self.is_excluded(node));
            self.mark_request(step.request, work);
            !is_excluded && is_blocked_by(wanted, held)
        })
    }

    /// Whether the marked path keeps another thread from holding this node's lock.
    fn is_excluded(&self, node: Index) -> bool {
        let Node { lock, used, .. } = self.node(node);
        let marks = &self.marks[*lock as usize];
        self.round == if used.access == Access::Exclusive { marks.held } else { marks.excluded }
    }

    /// The steps that can follow a request for `lock`: they hold it, and can happen at the same
    /// time as the marked path. Of steps that differ only in their stacks, one is returned.
    fn followers(
        &self,
        (lock, access): (Index, Access),
        component: usize,
        work: &mut usize,
    ) -> Vec<Step> {
        let (mut steps, mut shapes, mut below) = (Vec::new(), HashSet::default(), Vec::new());
        for &held in &self.holds[lock as usize] {
            let above = [held].into_iter().chain(ancestors(&self.graph.nodes, held));
            if above.inspect(|_| *work += 1).any(|node| self.is_excluded(node))
                || !is_blocked_by(access, self.node(held).used.access)
            {
                continue;
            }
            below.push(held);
            while let Some(parent) = below.pop() {
                for &request in &self.children[parent as usize] {
                    let (node, step) = (self.node(request), Step { held, request });
                    if self.is_open[request as usize]
                        && self.component[node.lock as usize] == component
                        && self.marks[node.lock as usize].wanted != self.round
                        && self.is_usable(step)
                        && shapes.insert(node.shape)
                    {
                        steps.push(step);
                    }
                    if !self.children[request as usize].is_empty() && !self.is_excluded(request) {
                        below.push(request);
                    }
                    *work += 4;
                }
            }
        }
        steps
    }
}
