//! Mellor-Crummey and Scott's queue lock. Each waiter spins on its own node, so an unlock disturbs
//! one cache line, however many wait. Like `ticket-spin`, it collapses when a waiter is preempted.
//!
//! This is the form known from the K42 system, whose callers pass no node. A waiter's node is on
//! its stack. Once it has the lock, it moves its link into the lock and leaves the node behind.

use core::ffi::CStr;
use core::ptr::{self, null_mut};

use super::{Caller, Lock};
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicBool, AtomicPtr};

/// As the tail: held, and nobody waits.
const HOLDER: *mut Node = ptr::dangling_mut();

#[derive(Default)]
#[repr(align(128))]
struct Node {
    granted: AtomicBool,
    next: AtomicPtr<Node>,
}

/// A failed exchange is relaxed throughout: it enters nothing.
#[derive(Default)]
pub struct Mcs {
    /// The last in the queue; null if the lock is free.
    tail: AtomicPtr<Node>,
    /// The holder's link to the first waiter.
    next: AtomicPtr<Node>,
}

impl Lock for Mcs {
    const NAME: &CStr = c"mcs";
    const SUMMARY: &CStr = c"waiters form a queue, and each spins on its own node";

    fn lock(&self, caller: &mut Caller) {
        if self.try_lock() {
            return;
        }
        let node = Node::default();
        let me = ptr::from_ref(&node).cast_mut();
        // AcqRel: sees the node ahead as it was set up, and shows ours to the one behind.
        let ahead = self.tail.swap(me, AcqRel);
        if !ahead.is_null() {
            // SAFETY: a node that is no longer the tail stays until its link is set.
            let link = if ahead == HOLDER { &self.next } else { unsafe { &(*ahead).next } };
            // Release: shows our node to the one ahead.
            link.store(me, Release);
            while !node.granted.load(Acquire) {
                caller.pause();
            }
        }
        // Relaxed, both stores: the exchange publishes the first, and only we read the second.
        self.next.store(null_mut(), Relaxed);
        if self.tail.compare_exchange(me, HOLDER, Release, Relaxed).is_err() {
            self.next.store(await_link(&node.next, caller), Relaxed);
        }
    }

    fn try_lock(&self) -> bool {
        self.tail.compare_exchange(null_mut(), HOLDER, Acquire, Relaxed).is_ok()
    }

    unsafe fn unlock(&self, caller: &mut Caller) {
        if self.tail.compare_exchange(HOLDER, null_mut(), Release, Relaxed).is_err() {
            // SAFETY: a waiter's node stays until this store.
            unsafe { (*await_link(&self.next, caller)).granted.store(true, Release) };
        }
    }
}

/// A waiter becomes the tail first, and links itself in a moment later.
fn await_link(link: &AtomicPtr<Node>, caller: &mut Caller) -> *mut Node {
    loop {
        // Acquire: sees that waiter's node as it was set up.
        let next = link.load(Acquire);
        if !next.is_null() {
            return next;
        }
        caller.pause();
    }
}
