//! A model of folly's `DistributedMutex`, whose published figures the model is checked against.
//!
//! Waiters push themselves on a stack. A holder takes the whole stack as a chain, and the lock goes
//! down it. A waiter that is not running is skipped, and starts again. If the lock `COMBINES`, the
//! holder runs the waiters' sections itself, for two chains.
//!
//! The real one tells who is running from time stamps in the nodes. This one asks the simulator.

use std::ptr::{self, null_mut};
use std::time::Duration;

use rlock_core::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use rlock_core::sys::atomic::{AtomicPtr, AtomicU32};
use rlock_core::sys::{self, Cell};

use super::spin_until;
use crate::engine;
use crate::workloads::Plan;

/// In ticks: 40,000 cycles at 2.4 GHz. After it a waiter naps.
const SPIN: u64 = 16_700;
const NAP: Duration = Duration::from_micros(500);
const COMBINED_CHAINS: u32 = 2;

const WAITING: u32 = 0;
const NAPPING: u32 = 1;
const GRANTED: u32 = 2;
const DONE: u32 = 3;
const SKIPPED: u32 = 4;

/// As the top of the stack: held, and nobody has come since the last chain was taken.
const HELD: *mut Node = ptr::dangling_mut();

#[repr(align(128))]
struct Node {
    outcome: AtomicU32,
    /// Null until the waiter has linked itself.
    below: AtomicPtr<Node>,
    /// With a grant: the link at which this chain ends.
    end: Cell<*mut Node>,
    thread: usize,
    section: *mut dyn FnMut(),
}

impl Node {
    fn await_outcome(&self) -> u32 {
        let start = sys::ticks();
        while self.outcome.load(Acquire) == WAITING && sys::ticks() - start < SPIN {
            sys::relax(0);
        }
        if self.outcome.load(Acquire) == WAITING && self.end_spin(NAPPING) {
            while self.outcome.load(Acquire) == NAPPING {
                sys::nap(NAP);
            }
        }
        self.outcome.load(Acquire)
    }

    fn end_spin(&self, outcome: u32) -> bool {
        self.outcome.compare_exchange(WAITING, outcome, AcqRel, Acquire).is_ok()
    }
}

#[derive(Default)]
pub struct Distributed<const COMBINES: bool> {
    top: AtomicPtr<Node>,
}

impl<const COMBINES: bool> Distributed<COMBINES> {
    /// Serves the chain from `next` to `end`, and then what has been pushed on `bottom`.
    fn release(&self, mut next: *mut Node, mut end: *mut Node, mut bottom: *mut Node) {
        let mut chains = 0;
        loop {
            if next == end {
                if self.top.compare_exchange(bottom, null_mut(), Release, Relaxed).is_ok() {
                    return;
                }
                (next, end, bottom) = (self.top.swap(HELD, AcqRel), bottom, HELD);
                chains += 1;
            }
            // SAFETY: a waiter's node, and its section, stay until it has an outcome.
            let node = unsafe { &*next };
            spin_until(|| !node.below.load(Acquire).is_null());
            next = node.below.load(Relaxed);
            if COMBINES && chains <= COMBINED_CHAINS {
                // SAFETY: as above.
                unsafe { (*node.section)() };
                node.outcome.store(DONE, Release);
                continue;
            }
            node.end.set(end);
            if engine::has_core(node.thread) && node.end_spin(GRANTED) {
                return;
            }
            node.outcome.store(SKIPPED, Release);
        }
    }
}

impl<const COMBINES: bool> super::Mutex for Distributed<COMBINES> {
    fn new(_: &Plan) -> Self {
        Self::default()
    }

    fn call(&self, section: impl FnOnce()) {
        let mut section = Some(section);
        let section: *mut (dyn FnMut() + '_) = &mut || section.take().expect("it runs once")();
        // SAFETY: only the lifetime changes, and nobody calls it after this function returns.
        let section: *mut dyn FnMut() = unsafe { std::mem::transmute(section) };
        loop {
            let (outcome, below, end) = Default::default();
            let node = Node { outcome, below, end, thread: engine::current_thread(), section };
            let me = ptr::from_ref(&node).cast_mut();
            let below = self.top.swap(me, AcqRel);
            let (end, bottom) = if below.is_null() {
                (below, me)
            } else {
                node.below.store(below, Release);
                match node.await_outcome() {
                    GRANTED => (node.end.get(), HELD),
                    DONE => return,
                    _ => continue,
                }
            };
            // SAFETY: it is this frame's, and nobody else has run it.
            unsafe { (*section)() };
            return self.release(below, end, bottom);
        }
    }
}
