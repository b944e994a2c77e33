//! Mellor-Crummey and Scott's queue lock, in its first and fastest form: the caller keeps its node
//! until it unlocks.

use std::ptr::{self, null_mut};

use rlock_core::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use rlock_core::sys::atomic::{AtomicPtr, AtomicU32};

use super::spin_until;
use crate::workloads::Plan;

#[derive(Default)]
#[repr(align(128))]
pub struct Node {
    /// What the last holder said as it passed the lock on; 0 until then.
    message: AtomicU32,
    next: AtomicPtr<Node>,
}

impl Node {
    pub fn has_successor(&self) -> bool {
        !self.next.load(Acquire).is_null()
    }
}

#[derive(Default)]
pub struct Mcs {
    tail: AtomicPtr<Node>,
}

impl Mcs {
    /// Returns the last holder's message, or 0 if the lock was free.
    ///
    /// # Safety
    /// `node` must be new, and stay where it is until `unlock`.
    pub unsafe fn lock(&self, node: &Node) -> u32 {
        let me = ptr::from_ref(node).cast_mut();
        // SAFETY: the node ahead stays until its owner has seen this link.
        let Some(ahead) = (unsafe { self.tail.swap(me, AcqRel).as_ref() }) else { return 0 };
        ahead.next.store(me, Release);
        spin_until(|| node.message.load(Acquire) != 0);
        node.message.load(Relaxed)
    }

    /// # Safety
    /// `node` must be the holder's, and `message` not 0.
    pub unsafe fn unlock(&self, node: &Node, message: u32) {
        let me = ptr::from_ref(node).cast_mut();
        if node.has_successor()
            || self.tail.compare_exchange(me, null_mut(), Release, Relaxed).is_err()
        {
            spin_until(|| node.has_successor());
            // SAFETY: a waiter's node stays until this store.
            unsafe { (*node.next.load(Relaxed)).message.store(message, Release) };
        }
    }
}

impl super::Mutex for Mcs {
    fn new(_: &Plan) -> Self {
        Self::default()
    }

    fn call(&self, section: impl FnOnce()) {
        let node = Node::default();
        // SAFETY: the node stays in this frame.
        unsafe {
            self.lock(&node);
            section();
            self.unlock(&node, 1);
        }
    }
}
