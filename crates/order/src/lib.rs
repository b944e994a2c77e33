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
//! use rlock_order::{Access::Exclusive, Graph, Patience::Forever, Use};
//!
//! let at = |lock, stack| Use { lock, access: Exclusive, stack };
//! let mut graph = Graph::new();
//! graph.add(&[at("a", "line 1")], at("b", "line 2"), Forever);
//! graph.add(&[at("b", "line 7")], at("a", "line 8"), Forever);
//! let found = graph.cycles();
//! let stacks: Vec<_> = found.cycles[0].iter().map(|edge| edge.wanted.stack).collect();
//! assert_eq!(stacks, ["line 2", "line 8"]);
//! ```

mod search;

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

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

/// One step of a cycle. The next step holds the lock that this one wants.
#[derive(Debug)]
pub struct Edge<'a, L, S> {
    pub held: &'a Use<L, S>,
    pub wanted: &'a Use<L, S>,
}

/// The result of [`Graph::cycles`].
#[derive(Debug)]
pub struct Found<'a, L, S> {
    /// Cycles of two locks come first. No two cycles share an edge, so one wrong edge is one cycle.
    pub cycles: Vec<Vec<Edge<'a, L, S>>>,
    /// False if the search stopped at its limit of work, and there may be more.
    pub complete: bool,
}

/// A request without its stacks, and with the locks numbered.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Shape {
    held: Vec<(u32, Access)>,
    wanted: (u32, Access),
}

#[derive(Debug)]
struct Request<L, S> {
    held: Vec<Use<L, S>>,
    wanted: Use<L, S>,
}

/// The distinct requests seen so far. It grows with them: the caller sets a limit by [`Self::len`].
#[derive(Debug)]
pub struct Graph<L, S> {
    numbers: HashMap<L, u32>,
    seen: HashSet<Shape>,
    /// These two are parallel.
    shapes: Vec<Shape>,
    requests: Vec<Request<L, S>>,
}

impl<L, S> Default for Graph<L, S> {
    fn default() -> Self {
        Self { numbers: HashMap::new(), seen: HashSet::new(), shapes: vec![], requests: vec![] }
    }
}

impl<L: Clone + Eq + Hash, S: Clone> Graph<L, S> {
    pub fn new() -> Self {
        Self::default()
    }

    /// Notes that a thread asked for `wanted` while it held all of `held`. Returns whether that
    /// was news; a repeat keeps its first stacks. Asking again for a held lock sets no order.
    pub fn add(&mut self, held: &[Use<L, S>], wanted: Use<L, S>, patience: Patience) -> bool {
        let is_again = held.iter().any(|held| held.lock == wanted.lock);
        if patience == Patience::GivesUp || held.is_empty() || is_again {
            return false;
        }
        let shape = Shape {
            held: held.iter().map(|held| self.number(held)).collect(),
            wanted: self.number(&wanted),
        };
        if self.seen.contains(&shape) {
            return false;
        }
        self.seen.insert(shape.clone());
        self.shapes.push(shape);
        self.requests.push(Request { held: held.to_vec(), wanted });
        true
    }

    /// The number of distinct requests kept.
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The same requests in the same order give the same cycles.
    pub fn cycles(&self) -> Found<'_, L, S> {
        let (cycles, complete) = search::cycles(&self.shapes);
        let edge = |step: search::Step| {
            let request = &self.requests[step.request];
            Edge { held: &request.held[step.held], wanted: &request.wanted }
        };
        let cycles = cycles.into_iter().map(|steps| steps.into_iter().map(edge).collect());
        Found { cycles: cycles.collect(), complete }
    }

    fn number(&mut self, used: &Use<L, S>) -> (u32, Access) {
        let next = self.numbers.len() as u32;
        (*self.numbers.entry(used.lock.clone()).or_insert(next), used.access)
    }
}
