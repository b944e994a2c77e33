//! A first-in, first-out queue of waiting threads, linked through their stacks.
//!
//! A wake takes two steps. Under the queue's lock the waker *claims* a waiter, which settles any
//! race with its time-out. After the lock is released, the waker *publishes*. A waiter returns only
//! then, and looks at nothing but its own node, so it may free the queue at once.

use core::marker::PhantomPinned;
use core::ptr::null;

use crate::Deadline;
use crate::fork_lock::{ForkLock, Guard};
use crate::policy::{self, Woken, Yields, yielding};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU32, AtomicUsize};
use crate::sys::{self, ANY_CHANNEL, Address, Cell, FutexWord, Wait};

/// The waiter has stopped spinning, and needs a futex wake.
const ASLEEP: u32 = 1;
/// The waiter gave up first, and will unlink itself.
const LEAVING: u32 = 2;
const CLAIMED: u32 = 4;
const PUBLISHED: u32 = 8;
/// Published with a note for the waiter; see [`Claimed::publish`].
const NOTED: u32 = 16;
/// The waiter has stopped spinning, and yields. Only a hint for the policy.
const YIELDING: u32 = 32;

/// One thread's place in a queue. It must not move while queued.
#[derive(Debug)]
#[repr(C)]
pub struct Node {
    state: AtomicU32,
    /// A ring under the queue's lock. Once claimed, `next` is the waker's, and ends in null.
    next: Cell<*const Node>,
    previous: Cell<*const Node>,
    _pinned: PhantomPinned,
}

impl Default for Node {
    fn default() -> Self {
        let (next, previous) = (Cell::new(null()), Cell::new(null()));
        Self { state: AtomicU32::new(0), next, previous, _pinned: PhantomPinned }
    }
}

impl Node {
    /// Returns whether the wake was published within `budget`.
    #[inline]
    pub fn spin(&self, budget: u64) -> bool {
        policy::poll(budget, || self.is_published())
    }

    /// Returns whether the wake was published while this thread let others run.
    pub fn give_way(&self, yields: Yields, deadline: Option<Deadline>) -> bool {
        let times = yields.count(deadline);
        if times == 0 {
            return false;
        }
        // Relaxed: a hint.
        self.state.fetch_or(YIELDING, Relaxed);
        yielding::yield_until(times, || self.is_published())
    }

    #[inline]
    fn is_published(&self) -> bool {
        // Acquire: the waker is done with the node, and its writes are visible.
        self.state.load(Acquire) & PUBLISHED != 0
    }

    /// Announces a sleep. Returns where and on which value, or `None` if the wake is published.
    pub fn prepare_sleep(&self) -> Option<(Address, u32)> {
        // Acquire: as in `is_published`.
        let state = self.state.fetch_or(ASLEEP, Acquire);
        (state & PUBLISHED == 0).then(|| (self.state.address(), state | ASLEEP))
    }

    /// Sleeps until the wake is published; false if the deadline passed first.
    pub fn sleep(&self, deadline: Option<Deadline>) -> bool {
        while let Some((_, state)) = self.prepare_sleep() {
            if sys::wait(&self.state, state, ANY_CHANNEL, deadline) == Wait::TimedOut {
                return false;
            }
        }
        true
    }

    /// Refuses any later claim. False if one came first: its publication must be awaited.
    pub fn start_leaving(&self) -> bool {
        self.decide(LEAVING).is_some()
    }

    /// For a waiter that has seen its wake published.
    pub fn is_noted(&self) -> bool {
        // Relaxed: written together with `PUBLISHED`.
        self.state.load(Relaxed) & NOTED != 0
    }

    pub fn is_leaving(&self) -> bool {
        // Relaxed: publishes nothing.
        self.state.load(Relaxed) & LEAVING != 0
    }

    /// The first of `LEAVING` and `CLAIMED` wins. Returns the state before, if `fate` did.
    fn decide(&self, fate: u32) -> Option<u32> {
        let decide = |state| (state & (LEAVING | CLAIMED) == 0).then_some(state | fate);
        // Relaxed: the queue's lock and the publication order everything else.
        self.state.fetch_update(Relaxed, Relaxed, decide).ok()
    }
}

/// Every field but the lock is written only under it, so relaxed accesses suffice.
#[derive(Debug, Default)]
#[repr(C)]
pub struct WaitQueue {
    lock: ForkLock,
    len: AtomicU32,
    first: AtomicUsize,
}

impl WaitQueue {
    /// Without the lock. It sees every waiter that joined before the caller's last acquire.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len.load(Relaxed) == 0
    }

    /// Whether no thread has ever waited here.
    pub fn is_unused(&self) -> bool {
        self.lock.is_unused()
    }

    #[inline]
    pub fn lock(&self) -> Locked<'_> {
        let guard = self.lock.lock();
        if guard.inherited {
            self.len.store(0, Relaxed);
            self.first.store(0, Relaxed);
        }
        Locked { queue: self, guard }
    }
}

pub struct Locked<'a> {
    queue: &'a WaitQueue,
    guard: Guard<'a>,
}

impl Locked<'_> {
    pub fn inherited(&self) -> bool {
        self.guard.inherited
    }

    /// Counts those that are leaving too.
    pub fn len(&self) -> u32 {
        self.queue.len.load(Relaxed)
    }

    fn first(&self) -> *const Node {
        core::ptr::with_exposed_provenance(self.queue.first.load(Relaxed))
    }

    fn set_first(&mut self, node: *const Node) {
        self.queue.first.store(node.expose_provenance(), Relaxed);
    }

    /// # Safety
    /// `node` must be new, and stay where it is until it is removed or its wake is published.
    pub unsafe fn push(&mut self, node: &Node) {
        // SAFETY: queued nodes are alive.
        if let Some(first) = unsafe { self.first().as_ref() } {
            let last = first.previous.replace(node);
            // SAFETY: as above.
            unsafe { (*last).next.set(node) };
            node.next.set(first);
            node.previous.set(last);
        } else {
            node.next.set(node);
            node.previous.set(node);
            self.set_first(node);
        }
        self.queue.len.store(self.len() + 1, Relaxed);
    }

    /// # Safety
    /// `node` must be in this queue.
    pub unsafe fn remove(&mut self, node: &Node) {
        let (next, previous) = (node.next.get(), node.previous.get());
        // SAFETY: its neighbours are queued, so alive.
        unsafe {
            (*next).previous.set(previous);
            (*previous).next.set(next);
        }
        if core::ptr::eq(self.first(), node) {
            self.set_first(if core::ptr::eq(next, node) { null() } else { next });
        }
        self.queue.len.store(self.len() - 1, Relaxed);
    }

    /// Whether anyone waits who is not about to leave.
    pub fn has_blocked(&self) -> bool {
        let mut next = self.first();
        (0..self.len()).any(|_| {
            // SAFETY: queued nodes are alive.
            let node = unsafe { &*next };
            next = node.next.get();
            !node.is_leaving()
        })
    }

    /// Claims and unlinks the first `limit` waiters that are not leaving.
    #[inline]
    pub fn claim(&mut self, limit: u32) -> Claimed {
        let mut claimed = Claimed { first: null(), woken: Woken::default() };
        let (mut next, mut last) = (self.first(), None::<&Node>);
        for _ in 0..self.len() {
            // SAFETY: queued nodes are alive, and claimed ones until they are published.
            let node = unsafe { &*next };
            next = node.next.get();
            let Some(state) = node.decide(CLAIMED) else { continue };
            // SAFETY: it came from this queue.
            unsafe { self.remove(node) };
            node.next.set(null());
            match last.replace(node) {
                Some(last) => last.next.set(node),
                None => claimed.first = node,
            }
            claimed.woken.count += 1;
            claimed.woken.yielding += u32::from(state & (YIELDING | ASLEEP) == YIELDING);
            claimed.woken.asleep += state & ASLEEP;
            if claimed.woken.count == limit {
                break;
            }
        }
        claimed
    }
}

/// Waiters that now depend on this thread for their wake.
#[must_use]
pub struct Claimed {
    first: *const Node,
    pub woken: Woken,
}

impl Claimed {
    /// Releases the queue, then lets the waiters go. Each can read `note` in [`Node::is_noted`].
    #[inline]
    pub fn publish(self, queue: Locked<'_>, note: bool) {
        drop(queue);
        let mut node = self.first;
        while !node.is_null() {
            // SAFETY: a claimed waiter stays until the write below, the last use of its node.
            let (next, state) = unsafe { ((*node).next.get(), &(*node).state) };
            let address = state.address();
            // Release: hands the node back, with all that this thread wrote before.
            if state.fetch_or(PUBLISHED | if note { NOTED } else { 0 }, Release) & ASLEEP != 0 {
                sys::wake(address, 1, ANY_CHANNEL);
            }
            node = next;
        }
    }
}
