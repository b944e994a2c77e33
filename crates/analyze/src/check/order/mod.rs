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
//! use rlock_analyze::check::order::{Access::Exclusive, Graph, Patience::Forever, Use};
//!
//! let at = |lock, stack| Use { lock, access: Exclusive, stack };
//! let mut graph = Graph::new();
//! graph.add(&[at("a", "line 1")], at("b", "line 2"), Forever);
//! graph.add(&[at("b", "line 7")], at("a", "line 8"), Forever);
//! let found = graph.cycles();
//! let stacks: Vec<_> = found.cycles[0].iter().map(|edge| edge.wanted.stack).collect();
//! assert_eq!(stacks, ["line 2", "line 8"]);
//! ```

mod compact;
mod search;

use std::hash::Hash;

use foldhash::{HashMap, HashSet};

/// How a lock is held or asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Access {
    /// A mutex, or a write lock.
    Exclusive,
    /// A read lock that passes waiting writers.
    Shared,
    /// A read lock that queues behind waiting writers, so that another reader can block it.
    SharedBehindWriters,
}

impl Access {
    /// Whether asking in this way can wait for a thread that has the lock as `held`.
    pub fn waits_for(self, held: Self) -> bool {
        self != Self::Shared || held == Self::Exclusive
    }
}

/// What a thread does if the lock is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    Forever,
    /// A trylock, or a wait with a time-out.
    GivesUp,
}

/// A lock, and how and where a thread asked for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Use<L, S> {
    pub lock: L,
    pub access: Access,
    pub stack: S,
}

/// The threads that made a request, or the steps of a cycle.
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
    /// Whoever asked with the same locks held, from any stack.
    pub askers: Askers,
}

/// What the user has said of a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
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
type Number = u32;

/// A use of a lock by a thread that holds those of the node's ancestors. Requests share their
/// ancestors, so a thread that takes `n` locks adds `2n` nodes at most.
#[derive(Clone, Debug)]
struct Node<L, S> {
    parent: Option<Number>,
    lock: Number,
    used: Use<L, S>,
    /// A number for the locks and accesses from the root to here, without their stacks.
    shape: Number,
    /// `None` if the lock was only held.
    request: Option<Request>,
}

#[derive(Clone, Copy, Debug)]
struct Request {
    askers: Askers,
    /// When it was first made, by the caller's clock.
    time: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Life {
    Alive,
    Dead,
    /// Dead, and a request for it sets no order.
    Exempt,
}

/// The distinct requests seen so far. It grows with them: the caller sets a limit by
/// [`Self::size`], and gets the room of dead locks back from [`Self::compact`].
#[derive(Debug)]
pub struct Graph<L, S> {
    numbers: HashMap<L, Number>,
    locks: Vec<Life>,
    /// A parent comes before its children.
    nodes: Vec<Node<L, S>>,
    places: HashMap<(Option<Number>, Number, Access, S), Number>,
    /// By the parent's shape, the lock and the access.
    shapes: HashMap<(Option<Number>, Number, Access), Number>,
    /// The shapes of the requests.
    asked: HashSet<Number>,
    /// The last request's held locks, which the next one is likely to begin with.
    path: Vec<Number>,
    retired: usize,
}

impl<L, S> Default for Graph<L, S> {
    fn default() -> Self {
        let (numbers, locks, nodes, places, shapes, asked, path, retired) = Default::default();
        Self { numbers, locks, nodes, places, shapes, asked, path, retired }
    }
}

/// The nodes of the locks that are held at `node`, innermost first.
fn ancestors<L, S>(nodes: &[Node<L, S>], node: Number) -> impl Iterator<Item = Number> + Clone {
    let parent = |&node: &Number| nodes[node as usize].parent;
    std::iter::successors(parent(&node), parent)
}

impl<L: Clone + Eq + Hash, S: Clone + Eq + Hash> Graph<L, S> {
    pub fn new() -> Self {
        Self::default()
    }

    /// Notes that a thread asked for `wanted` while it held all of `held`. Returns whether that
    /// was news; a repeat keeps its first stacks. Asking again for a held lock sets no order.
    pub fn add(&mut self, held: &[Use<L, S>], wanted: Use<L, S>, patience: Patience) -> bool {
        let shape = held.iter().chain([&wanted]).try_fold(None, |above, used| {
            let lock = *self.numbers.get(&used.lock)?;
            self.shapes.get(&(above, lock, used.access)).map(|&shape| Some(shape))
        });
        patience == Patience::Forever
            && !shape.flatten().is_some_and(|shape| self.asked.contains(&shape))
            && self.add_from(Askers::Several, 0, held, &wanted)
    }

    /// As [`Self::add`] for a request with no time-out, but a repeat from other stacks is kept
    /// too, so that each can be judged. Returns false if it sets no order.
    pub fn add_from(
        &mut self,
        askers: Askers,
        time: u64,
        held: &[Use<L, S>],
        wanted: &Use<L, S>,
    ) -> bool {
        if held.is_empty() || held.iter().any(|held| held.lock == wanted.lock) {
            return false;
        }
        let is_same =
            |&(&node, used): &(&Number, &Use<L, S>)| self.nodes[node as usize].used == *used;
        let common = self.path.iter().zip(held).take_while(is_same).count();
        self.path.truncate(common);
        for used in &held[common..] {
            let node = self.node(self.path.last().copied(), used);
            self.path.push(node);
        }
        let node = self.node(self.path.last().copied(), wanted);
        self.ask(node, Request { askers, time });
        true
    }

    /// The number of uses kept, which its memory is in proportion to.
    pub fn size(&self) -> usize {
        self.nodes.len()
    }

    /// No request will name this lock again. The cycles through it are still found.
    pub fn retire(&mut self, lock: &L) {
        self.end(lock, Life::Dead);
    }

    /// Retires each lock that has `ended`.
    pub fn retire_all(&mut self, has_ended: impl Fn(&L) -> bool) {
        let ended = Vec::from_iter(self.numbers.keys().filter(|lock| has_ended(lock)).cloned());
        ended.iter().for_each(|lock| self.retire(lock));
    }

    /// Retires a lock that turns out to be a semaphore, to which order does not apply.
    pub fn exempt(&mut self, lock: &L) {
        self.end(lock, Life::Exempt);
    }

    /// How many locks have been retired since the last [`Self::compact`].
    pub fn retired(&self) -> usize {
        self.retired
    }

    /// For a `fork`: repeats each request from before `time` that names a lock with a `copy`, on
    /// the copies.
    pub fn inherit(&mut self, time: u64, copy: impl Fn(&L) -> Option<L>) {
        let mut copies: Vec<Number> = Vec::with_capacity(self.nodes.len());
        let mut is_early = vec![false; self.nodes.len()];
        for (at, node) in self.nodes.iter().enumerate().rev() {
            is_early[at] |= node.request.is_some_and(|request| request.time < time);
            if let Some(parent) = node.parent.filter(|_| is_early[at]) {
                is_early[parent as usize] = true;
            }
        }
        for (at, is_early) in is_early.into_iter().enumerate() {
            let Node { parent, mut used, request, lock, .. } = self.nodes[at].clone();
            if !is_early {
                copies.push(at as Number);
                continue;
            }
            used.lock = copy(&used.lock).unwrap_or(used.lock);
            let node = self.node(parent.map(|parent| copies[parent as usize]), &used);
            let is_ordered = self.locks[lock as usize] != Life::Exempt;
            if let Some(request) = request.filter(|request| request.time < time && is_ordered) {
                self.ask(node, request);
            }
            copies.push(node);
        }
    }

    /// The same requests in the same order give the same cycles.
    pub fn cycles(&self) -> Found<'_, L, S> {
        self.new_cycles(|_| Standing::New)
    }

    /// The cycles that are not accepted. An accepted cycle hides no other that shares its steps.
    /// `judge` sees only steps that are on a cycle; if it knows them all, it sees them all.
    pub fn new_cycles(&self, judge: impl FnMut(&Edge<L, S>) -> Standing) -> Found<'_, L, S> {
        search::cycles(self, judge)
    }

    fn end(&mut self, lock: &L, life: Life) {
        if let Some(&number) = self.numbers.get(lock)
            && self.locks[number as usize] != Life::Exempt
        {
            self.locks[number as usize] = life;
            self.retired += 1;
        }
    }

    fn node(&mut self, parent: Option<Number>, used: &Use<L, S>) -> Number {
        let lock = *self.numbers.entry(used.lock.clone()).or_insert_with(|| {
            self.locks.push(Life::Alive);
            self.locks.len() as Number - 1
        });
        *self.places.entry((parent, lock, used.access, used.stack.clone())).or_insert_with(|| {
            let above = parent.map(|parent| self.nodes[parent as usize].shape);
            let next = self.shapes.len() as Number;
            let shape = *self.shapes.entry((above, lock, used.access)).or_insert(next);
            self.nodes.push(Node { parent, lock, used: used.clone(), shape, request: None });
            self.nodes.len() as Number - 1
        })
    }

    fn ask(&mut self, node: Number, Request { askers, time }: Request) {
        let node = &mut self.nodes[node as usize];
        self.asked.insert(node.shape);
        let first = node.request.get_or_insert(Request { askers, time });
        *first = Request { askers: first.askers.and(askers), time: first.time.min(time) };
    }
}

impl<L, S> Graph<L, S> {
    /// Whether a thread asked at this node, for a lock to which order applies.
    fn is_request(&self, node: &Node<L, S>) -> bool {
        node.request.is_some() && self.locks[node.lock as usize] != Life::Exempt
    }
}
