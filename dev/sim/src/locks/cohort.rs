//! Dice, Marathe and Shavit's cohort lock, which is aware of NUMA: a ticket lock between nodes, and
//! an MCS lock within each. A node keeps the ticket lock for a run of its own waiters.

use rlock_core::sys::atomic::AtomicU32;
use rlock_core::sys::atomic::Ordering::{Acquire, Relaxed, Release};

use super::mcs::{Mcs, Node};
use super::{OwnLine, spin_until};
use crate::engine;
use crate::workloads::Plan;

const MOST_NODES: usize = 16;
const LONGEST_RUN: u32 = 64;
/// Each holder tells the next how many holds in a row this node has had. This value says that
/// the node has given the ticket lock up.
const RELEASED: u32 = u32::MAX;

#[derive(Default)]
pub struct Cohort {
    next: OwnLine<AtomicU32>,
    serving: OwnLine<AtomicU32>,
    nodes: [OwnLine<Mcs>; MOST_NODES],
}

impl super::Mutex for Cohort {
    fn new(_: &Plan) -> Self {
        Self::default()
    }

    fn call(&self, section: impl FnOnce()) {
        let (local, node) = (&self.nodes[engine::current_node()].0, Node::default());
        // SAFETY: the node stays in this frame.
        let mut run = unsafe { local.lock(&node) };
        if run == 0 || run == RELEASED {
            let ticket = self.next.0.fetch_add(1, Relaxed);
            spin_until(|| self.serving.0.load(Acquire) == ticket);
            run = 0;
        }
        section();
        run += 1;
        if run == LONGEST_RUN || !node.has_successor() {
            self.serving.0.store(self.serving.0.load(Relaxed).wrapping_add(1), Release);
            run = RELEASED;
        }
        // SAFETY: locked above, and a run is never 0 here.
        unsafe { local.unlock(&node, run) };
    }
}
