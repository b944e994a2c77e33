//! The kernel's queues of sleeping threads, and their timers.

use std::collections::{BTreeSet, VecDeque};

use rlock_core::sys::Wait;
use rustc_hash::FxHashMap;

use super::lines::LineId;
use crate::machine::Time;

pub struct Bucket {
    pub line: LineId,
    /// The core that has the spin lock, and then those that wait for it.
    pub lockers: VecDeque<usize>,
    pub sleepers: VecDeque<usize>,
}

/// A thread's current wait.
pub struct Sleeper {
    pub address: usize,
    pub channels: u32,
    pub timer: Option<Time>,
    pub outcome: Option<Wait>,
}

#[derive(Default)]
pub struct Futexes {
    pub buckets: FxHashMap<usize, Bucket>,
    pub sleepers: FxHashMap<usize, Sleeper>,
    /// Each time, with its thread.
    pub timers: BTreeSet<(Time, usize)>,
}
