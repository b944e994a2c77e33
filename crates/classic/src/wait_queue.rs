//! A queue of parked threads, linked through their stacks: for `queue` and `go`.

use core::ptr::null;

use super::Caller;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Release};
use crate::sys::{Cell, FutexWord};

const PARKING: u32 = 0;
const UNPARKED: u32 = 1;

pub struct Waiter {
    state: AtomicU32,
    next: Cell<*const Waiter>,
}

impl Waiter {
    /// Announces the intent to park: from now on an unpark is remembered.
    pub fn about_to_park() -> Self {
        Self { state: AtomicU32::new(PARKING), next: Cell::new(null()) }
    }

    pub fn park(&self, caller: &mut Caller) {
        // Acquire: sees all that the thread that unparks did before.
        while self.state.load(Acquire) == PARKING {
            caller.wait(&self.state, PARKING);
        }
    }
}

/// A waiter that has left the queue, and stays parked until this is used.
#[must_use]
pub struct Popped(*const Waiter);

impl Popped {
    pub fn unpark(self, caller: &mut Caller) {
        // SAFETY: the waiter lives until the store, the last use of its memory.
        let state = unsafe { &(*self.0).state };
        let address = state.address();
        // Release: pairs with `park`.
        state.store(UNPARKED, Release);
        caller.wake_one(address);
    }
}

/// Not `Sync`: its owner supplies the guard.
pub struct WaitQueue {
    first: Cell<*const Waiter>,
    last: Cell<*const Waiter>,
}

// SAFETY: waiters borrow the lock that owns the queue, so a queue that moves is empty.
unsafe impl Send for WaitQueue {}

impl Default for WaitQueue {
    fn default() -> Self {
        Self { first: Cell::new(null()), last: Cell::new(null()) }
    }
}

impl WaitQueue {
    /// # Safety
    /// `waiter` must be new, and stay where it is until its `park` returns.
    pub unsafe fn push_back(&self, waiter: &Waiter) {
        let last = self.last.replace(waiter);
        if self.first.get().is_null() {
            self.first.set(waiter);
        } else {
            // SAFETY: waiters in the queue are alive.
            unsafe { (*last).next.set(waiter) };
        }
    }

    /// # Safety
    /// As for [`Self::push_back`].
    pub unsafe fn push_front(&self, waiter: &Waiter) {
        waiter.next.set(self.first.replace(waiter));
        if waiter.next.get().is_null() {
            self.last.set(waiter);
        }
    }

    pub fn pop_front(&self) -> Option<Popped> {
        // SAFETY: waiters in the queue are alive.
        let first = unsafe { self.first.get().as_ref() }?;
        self.first.set(first.next.get());
        Some(Popped(first))
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn waiters_join_at_either_end_even_of_an_emptied_queue() {
        let queue = WaitQueue::default();
        for _ in 0..2 {
            let waiters = [(); 4].map(|()| Waiter::about_to_park());
            // SAFETY: all are popped before they go.
            unsafe {
                queue.push_front(&waiters[1]);
                queue.push_back(&waiters[2]);
                queue.push_front(&waiters[0]);
                queue.push_back(&waiters[3]);
            }
            assert!(waiters.iter().all(|next| core::ptr::eq(queue.pop_front().unwrap().0, next)));
            assert!(queue.pop_front().is_none());
        }
    }
}
