//! Finds the cycles in lock order that can deadlock, whatever a lock (`L`) and a stack (`S`) are.
//!
//! Tell a [`Graph`] of each lock that a thread asks for while it holds others. A cycle is reported
//! if threads could be at all of its steps at once, each blocked by the next. That rules out:
//!
//! - a step that gives up, such as a trylock. The lock that it takes still counts as held;
//! - steps that were all made under one outer lock, unless they only read it;
//! - a reader that is "blocked" by another reader.
//!
//! `L` must tell a lock from an earlier one at the same address.
//!
//! ```
//! use rlock_analyze::check::order::{Access::Exclusive, Graph, Use};
//!
//! let at = |lock, stack| Use { lock, access: Exclusive, stack };
//! let mut graph = Graph::new();
//! graph.add(&[at("a", "line 1")], at("b", "line 2"));
//! graph.add(&[at("b", "line 7")], at("a", "line 8"));
//! let found = graph.cycles();
//! let stacks: Vec<_> = found.cycles[0].iter().map(|edge| edge.wanted.stack).collect();
//! assert_eq!(stacks, ["line 2", "line 8"]);
//! ```

mod compact;
mod search;

use std::hash::Hash;

use foldhash::{HashMap, HashSet};
pub use rlock_record::format::Access;

/// Whether a request of kind `wanted` can be blocked by a hold of kind `held`. A reader blocks
/// another reader only if that one queues behind waiting writers.
pub fn is_blocked_by(wanted: Access, held: Access) -> bool {
    wanted != Access::Shared || held == Access::Exclusive
}

/// A lock, and how and where a thread asked for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Use<L, S> {
    pub lock: L,
    pub access: Access,
    pub stack: S,
}

/// Whether one thread, with this key, or several made a request or the steps of a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Askers {
    One(u64),
    Several,
}

impl Askers {
    pub fn and(self, other: Self) -> Self {
        if self == other { self } else { Self::Several }
    }
}

/// One step of a cycle. The next step holds the lock that this one wants.
#[derive(Debug)]
pub struct Edge<'a, L, S> {
    pub held: &'a Use<L, S>,
    pub wanted: &'a Use<L, S>,
    /// The threads that asked for the one lock while they held the other. In a cycle that was found,
    /// that is from any stack and under any other locks.
    pub askers: Askers,
}

/// How the suppressions treat a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acceptance {
    /// No entry matches it.
    New,
    /// A cycle is accepted if all of its steps are known.
    Known,
    /// Every cycle through it is accepted.
    Ignored,
}

/// The result of [`Graph::cycles`].
#[derive(Debug)]
pub struct Found<'a, L, S> {
    /// Cycles of two locks come first. No two cycles share an edge, so one wrong edge is one cycle.
    pub cycles: Vec<Vec<Edge<'a, L, S>>>,
    /// False if the search stopped at its limit of work, and there may be more.
    pub complete: bool,
}

/// An index into [`Graph::nodes`], or into [`Graph::locks`].
type Index = u32;

/// A use of a lock by a thread that holds those of the node's ancestors. Requests share their
/// ancestors, so a thread that takes `n` locks adds `2n` nodes at most.
#[derive(Clone, Debug)]
struct Node<L, S> {
    parent: Option<Index>,
    lock: Index,
    used: Use<L, S>,
    /// Identifies the sequence of locks and accesses from the root to here, ignoring stacks.
    shape: Index,
    /// `None` if the lock appears here only as held.
    request: Option<Request>,
}

#[derive(Clone, Copy, Debug)]
struct Request {
    askers: Askers,
    /// When it was first made, by the caller's clock.
    time: u64,
    /// The address space in which it was first made.
    space: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Liveness {
    Alive,
    Dead,
    /// Retired as a semaphore: a request for it sets no order.
    Exempt,
}

/// The lock-order graph: a tree of the distinct requests seen so far. It grows without limit, so
/// the caller checks [`Self::size`], and calls [`Self::compact`] to free the nodes of retired
/// locks.
#[derive(Debug)]
pub struct Graph<L, S> {
    lock_indices: HashMap<L, Index>,
    locks: Vec<Liveness>,
    /// By lock: how many nodes name it, and are not yet counted in `retired`.
    uses: Vec<u32>,
    /// A parent comes before its children.
    nodes: Vec<Node<L, S>>,
    node_indices: HashMap<(Option<Index>, Index, Access, S), Index>,
    /// Each shape's number, by the parent's shape, the lock and the access.
    shapes: HashMap<(Option<Index>, Index, Access), Index>,
    /// The shapes of the requests.
    asked: HashSet<Index>,
    /// The requests of each address space.
    by_space: HashMap<u32, Vec<Index>>,
    /// The last request's held locks, which the next one is likely to begin with.
    path: Vec<Index>,
    retired: usize,
}

impl<L, S> Default for Graph<L, S> {
    fn default() -> Self {
        let (lock_indices, locks, uses, nodes, node_indices) = Default::default();
        let (shapes, asked, by_space, path, retired) = Default::default();
        Self {
            lock_indices,
            locks,
            uses,
            nodes,
            node_indices,
            shapes,
            asked,
            by_space,
            path,
            retired,
        }
    }
}

/// The nodes of the locks that are held at `node`, innermost first.
fn ancestors<L, S>(nodes: &[Node<L, S>], node: Index) -> impl Iterator<Item = Index> + Clone {
    let parent = |&node: &Index| nodes[node as usize].parent;
    std::iter::successors(parent(&node), parent)
}

impl<L: Clone + Eq + Hash, S: Clone + Eq + Hash> Graph<L, S> {
    pub fn new() -> Self {
        Self::default()
    }

    /// Records that a thread asked for `wanted`, with no time-out, while it held all of `held`. A
    /// repeat keeps the first stacks. Asking again for a held lock sets no order.
    pub fn add(&mut self, held: &[Use<L, S>], wanted: Use<L, S>) {
        let shape = held.iter().chain([&wanted]).try_fold(None, |above, used| {
            let lock = *self.lock_indices.get(&used.lock)?;
            self.shapes.get(&(above, lock, used.access)).map(|&shape| Some(shape))
        });
        if !shape.flatten().is_some_and(|shape| self.asked.contains(&shape)) {
            self.add_from(Askers::Several, 0, held, &wanted);
        }
    }

    /// Like [`Self::add`], but also keeps a repeat from other stacks, so that suppressions can
    /// match each.
    pub fn add_from(&mut self, askers: Askers, time: u64, held: &[Use<L, S>], wanted: &Use<L, S>) {
        self.add_in(0, askers, time, held, wanted);
    }

    /// Like [`Self::add_from`], in an address space whose forks may [`Self::inherit`] it.
    pub fn add_in(
        &mut self,
        space: u32,
        askers: Askers,
        time: u64,
        held: &[Use<L, S>],
        wanted: &Use<L, S>,
    ) {
        if held.is_empty() || held.iter().any(|held| held.lock == wanted.lock) {
            return;
        }
        let is_same =
            |&(&node, used): &(&Index, &Use<L, S>)| self.nodes[node as usize].used == *used;
        let common = self.path.iter().zip(held).take_while(is_same).count();
        self.path.truncate(common);
        for used in &held[common..] {
            let node = self.node(self.path.last().copied(), used);
            self.path.push(node);
        }
        let node = self.node(self.path.last().copied(), wanted);
        self.ask(node, Request { askers, time, space });
    }

    pub fn uses(&self) -> impl Iterator<Item = &Use<L, S>> {
        self.nodes.iter().map(|node| &node.used)
    }

    /// The number of uses kept, which its memory is in proportion to.
    pub fn size(&self) -> usize {
        self.nodes.len()
    }

    /// Marks a lock as destroyed: no later request names it. Cycles through it are still found.
    pub fn retire(&mut self, lock: &L) {
        self.end(lock, Liveness::Dead);
    }

    /// Retires each lock for which `has_ended` is true.
    pub fn retire_all(&mut self, has_ended: impl Fn(&L) -> bool) {
        let ended =
            Vec::from_iter(self.lock_indices.keys().filter(|lock| has_ended(lock)).cloned());
        ended.iter().for_each(|lock| self.retire(lock));
    }

    /// Retires a lock that turns out to be a semaphore, to which order does not apply.
    pub fn exempt(&mut self, lock: &L) {
        self.end(lock, Liveness::Exempt);
    }

    /// How much of [`Self::size`] is uses of locks retired since the last [`Self::compact`].
    pub fn retired(&self) -> usize {
        self.retired
    }

    /// Gives the child of a `fork` its parent's orders. Repeats each request that the space `parent`
    /// made before `time`, with each lock replaced by its `copy` if it has one.
    pub fn inherit(&mut self, parent: u32, time: u64, child: u32, copy: impl Fn(&L) -> Option<L>) {
        let (mut copies, mut uncopied) = (HashMap::<Index, Index>::default(), Vec::new());
        for at in self.by_space.get(&parent).cloned().unwrap_or_default() {
            let node = &self.nodes[at as usize];
            let is_early = |request: &Request| request.time < time && self.is_request(node);
            let Some(request) = node.request.filter(is_early) else { continue };
            let path = [at].into_iter().chain(ancestors(&self.nodes, at));
            uncopied.extend(path.take_while(|node| !copies.contains_key(node)));
            while let Some(node) = uncopied.pop() {
                let Node { parent, mut used, .. } = self.nodes[node as usize].clone();
                used.lock = copy(&used.lock).unwrap_or(used.lock);
                copies.insert(node, self.node(parent.map(|parent| copies[&parent]), &used));
            }
            self.ask(copies[&at], Request { space: child, ..request });
        }
    }

    /// Finds the cycles that can deadlock. The same requests in the same order give the same
    /// result. Of very many cycles whose steps have the same stacks, only some are found.
    pub fn cycles(&self) -> Found<'_, L, S> {
        self.new_cycles(|_| 0, |_| Acceptance::New)
    }

    /// Finds the cycles that `judge` does not accept, including those that share steps with an
    /// accepted one.
    ///
    /// `class` numbers the uses. `judge` must give one answer for all steps whose uses have the same
    /// two classes, so that a single cycle settles them all. It is called only for steps on a cycle,
    /// and for each such pair of classes if it always answers `Known`.
    pub fn new_cycles(
        &self,
        class: impl FnMut(&Use<L, S>) -> usize,
        judge: impl FnMut(&Edge<L, S>) -> Acceptance,
    ) -> Found<'_, L, S> {
        search::cycles(self, class, judge)
    }

    fn end(&mut self, lock: &L, life: Liveness) {
        if let Some(&number) = self.lock_indices.get(lock)
            && self.locks[number as usize] != Liveness::Exempt
        {
            self.locks[number as usize] = life;
            self.retired += std::mem::take(&mut self.uses[number as usize]) as usize;
        }
    }

    fn node(&mut self, parent: Option<Index>, used: &Use<L, S>) -> Index {
        let lock = *self.lock_indices.entry(used.lock.clone()).or_insert_with(|| {
            self.locks.push(Liveness::Alive);
            self.uses.push(0);
            self.locks.len() as Index - 1
        });
        *self.node_indices.entry((parent, lock, used.access, used.stack.clone())).or_insert_with(
            || {
                let above = parent.map(|parent| self.nodes[parent as usize].shape);
                let next = self.shapes.len() as Index;
                let shape = *self.shapes.entry((above, lock, used.access)).or_insert(next);
                self.uses[lock as usize] += 1;
                self.nodes.push(Node { parent, lock, used: used.clone(), shape, request: None });
                self.nodes.len() as Index - 1
            },
        )
    }

    fn ask(&mut self, at: Index, request: Request) {
        let node = &mut self.nodes[at as usize];
        self.asked.insert(node.shape);
        let first = node.request.get_or_insert_with(|| {
            self.by_space.entry(request.space).or_default().push(at);
            request
        });
        (first.askers, first.time) =
            (first.askers.and(request.askers), first.time.min(request.time));
    }
}

impl<L, S> Graph<L, S> {
    /// Each request that sets an order: who made it, the held locks, and last the wanted one.
    pub fn requests(&self) -> impl Iterator<Item = (Askers, Vec<&Use<L, S>>)> {
        (0..).zip(&self.nodes).filter(|(_, node)| self.is_request(node)).filter_map(|(at, node)| {
            let path = [at].into_iter().chain(ancestors(&self.nodes, at));
            let mut uses = Vec::from_iter(path.map(|at| &self.nodes[at as usize].used));
            uses.reverse();
            Some((node.request?.askers, uses))
        })
    }

    /// Whether this node is a request that sets an order.
    fn is_request(&self, node: &Node<L, S>) -> bool {
        node.request.is_some() && self.locks[node.lock as usize] != Liveness::Exempt
    }
}
