//! The scheduler's records of each core and each thread.

use super::agenda::NEVER;
use super::lines::Prefetcher;
use super::poll::Poll;
use crate::machine::{Cores, Machine, TICK, Time};

pub struct Core {
    pub node: Cores,
    pub current: Option<usize>,
    pub queue: Vec<usize>,
    pub tick_phase: Time,
    /// When the current thread's slice began, and up to when its time has been counted.
    pub picked_at: Time,
    pub charged_until: Time,
    pub preempt_at: Time,
    /// While the thread is in `pass_time_until`: when that began.
    pub passing_since: Option<Time>,
    /// Time that interrupts have taken, and the thread has yet to lose.
    pub stolen: Time,
    /// Time spent waiting for stores, in which a real core would have gone on working.
    pub overlap: Time,
    pub prefetcher: Prefetcher,
}

impl Core {
    pub fn new(machine: &Machine, core: usize, random: &mut fastrand::Rng) -> Self {
        Self {
            node: machine.node_of(core),
            current: None,
            queue: Vec::new(),
            tick_phase: random.u64(..TICK),
            picked_at: 0,
            charged_until: 0,
            preempt_at: NEVER,
            passing_since: None,
            stolen: 0,
            overlap: 0,
            prefetcher: Prefetcher::default(),
        }
    }

    pub fn runnable(&self) -> impl Iterator<Item = usize> {
        self.queue.iter().copied().chain(self.current)
    }

    pub fn load(&self) -> usize {
        self.queue.len() + usize::from(self.current.is_some())
    }
}

#[derive(Default)]
pub struct Thread {
    pub core: usize,
    /// The CPU time that it has had. Only differences within one core mean anything.
    pub runtime: i64,
    /// While it is on no core: how much less time it had had than the others when it left.
    pub lag: i64,
    pub asleep: bool,
    pub poll: Poll,
}
