//! What a check has found, and the lock orders that it has yet to search.

use pyo3::prelude::*;
use rlock_order::{Access, Graph, Patience};

use super::recorder::{Label, Thread, Use};
use super::stacks::StackId;

const MAX_FINDINGS: usize = 256;
/// The most locks, held or wanted, summed over the distinct orders.
const MAX_ORDER_USES: usize = 131_072;

/// A lock, whether it is only read, and where.
type Row = (Label, bool, StackId);

/// A thread had one lock, and then did something to another or the same.
#[derive(IntoPyObject)]
pub struct Step {
    thread: Option<Thread>,
    held: Row,
    then: Row,
}

impl Step {
    pub fn new(thread: Option<Thread>, held: &Use, then: &Use) -> Self {
        let row = |used: &Use| (used.lock, used.access != Access::Exclusive, used.stack);
        Self { thread, held: row(held), then: row(then) }
    }

    fn stacks(&self) -> (StackId, StackId) {
        (self.held.2, self.then.2)
    }
}

#[derive(IntoPyObject)]
pub struct Finding {
    kind: &'static str,
    count: u64,
    steps: Vec<Step>,
}

#[derive(Default)]
pub struct Findings {
    orders: Graph<Label, StackId>,
    order_uses: usize,
    pub list: Vec<Finding>,
    pub dropped_orders: u64,
    pub dropped: u64,
}

impl Findings {
    /// Findings with the same stacks are one finding.
    pub fn note(&mut self, kind: &'static str, steps: Vec<Step>) {
        let is_same = |known: &Finding| {
            known.kind == kind
                && known.steps.iter().map(Step::stacks).eq(steps.iter().map(Step::stacks))
        };
        match self.list.iter().position(is_same) {
            Some(index) => self.list[index].count += 1,
            None if self.list.len() == MAX_FINDINGS => self.dropped += 1,
            None => self.list.push(Finding { kind, count: 1, steps }),
        }
    }

    /// Returns whether the order was new, and kept.
    pub fn order(&mut self, held: &[Use], wanted: Use) -> bool {
        if self.order_uses >= MAX_ORDER_USES {
            self.dropped_orders += 1;
            return false;
        }
        let is_new = self.orders.add(held, wanted, Patience::Forever);
        if is_new {
            self.order_uses += held.len() + 1;
        }
        is_new
    }

    /// Adds the cycles to the list. Returns false if there may be more.
    pub fn search(&mut self) -> bool {
        let orders = std::mem::take(&mut self.orders);
        let found = orders.cycles();
        for cycle in found.cycles {
            let steps = cycle.iter().map(|edge| Step::new(None, edge.held, edge.wanted));
            self.note("order_cycle", steps.collect());
        }
        found.complete
    }
}
