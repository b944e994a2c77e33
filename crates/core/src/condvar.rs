//! The condition variable: a [`WaitQueue`], with a short spin and some yields before each sleep.
//!
//! A signal goes to the longest waiter, and a wait ends only by a signal or its deadline. A woken
//! waiter does not come back to the condition variable, with two exceptions that
//! [`Condvar::retire`] waits for:
//!
//! - One that timed out unlinks itself.
//! - One that was signalled in its sleep, while others waited, may be cancelled and have to pass
//!   the signal on. The signaller *pins* the condition variable for it.

use core::cell::Cell;
use core::time::Duration;

use crate::Deadline;
use crate::policy::settings::SIGNAL_SPINNERS;
use crate::policy::{SignalHints, Yields};
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sys::{self, Address};
use crate::wait_queue::{Locked, Node, WaitQueue};

#[derive(Debug, Default)]
#[repr(C)]
pub struct Condvar {
    queue: WaitQueue,
    /// Relaxed throughout: used under the queue's lock.
    pins: AtomicU32,
    hints: SignalHints,
}

/// One wait, for callers that run its steps themselves.
#[derive(Debug, Default)]
pub struct Waiter {
    node: Node,
    yields: Cell<Option<Yields>>,
}

impl Waiter {
    /// Returns whether the signal came within `budget`.
    #[inline]
    pub fn spin(&self, budget: u64) -> bool {
        self.node.spin(budget)
    }

    /// What follows a failed spin, once. Returns whether the signal came while others had the CPU.
    pub fn give_way(&self, deadline: Option<Deadline>) -> bool {
        self.yields.take().is_some_and(|yields| self.node.give_way(yields, deadline))
    }

    /// Sleeps until the signal comes; false if the deadline passed first.
    pub fn sleep(&self, deadline: Option<Deadline>) -> bool {
        self.node.sleep(deadline)
    }

    /// The futex and the value to sleep on, or `None` once the signal has come.
    pub fn prepare_sleep(&self) -> Option<(Address, u32)> {
        self.node.prepare_sleep()
    }
}

impl Condvar {
    sys::zeroed_new! {
        /// A condition variable with no waiters.
    }

    /// Joins the waiters, calls `unlock`, and blocks. Returns false if the deadline passed.
    /// The caller takes its lock again.
    pub fn wait_with(&self, unlock: impl FnOnce(), deadline: Option<Deadline>) -> bool {
        /// Unlinks the waiter if `unlock` panics.
        struct Queued<'a>(&'a Condvar, &'a Waiter);
        impl Drop for Queued<'_> {
            fn drop(&mut self) {
                // SAFETY: enqueued below, and not finished.
                unsafe { self.0.cancel(self.1) };
            }
        }

        let waiter = Waiter::default();
        // SAFETY: the waiter stays in this frame until `finish` or `cancel`.
        let budget = unsafe { self.enqueue(&waiter) };
        let queued = Queued(self, &waiter);
        unlock();
        core::mem::forget(queued);
        let woken = waiter.spin(budget) || waiter.give_way(deadline) || waiter.sleep(deadline);
        // SAFETY: enqueued above, and `woken` is what the wait said.
        unsafe { Self::finish(self, &waiter, woken) }
    }

    /// Wakes the longest waiter, if there is one.
    #[inline]
    pub fn notify_one(&self) {
        if !self.queue.is_empty() {
            self.signal(self.lock());
        }
    }

    /// Wakes every waiter.
    #[inline]
    pub fn notify_all(&self) {
        if !self.queue.is_empty() {
            self.broadcast();
        }
    }

    /// The first step of a wait, before the mutex is released. Returns how long to spin.
    ///
    /// # Safety
    /// `waiter` must be new, and stay where it is until [`Self::finish`] or [`Self::cancel`].
    #[inline]
    pub unsafe fn enqueue(&self, waiter: &Waiter) -> u64 {
        let mut queue = self.lock();
        // SAFETY: the caller's promise.
        unsafe { queue.push(&waiter.node) };
        waiter.yields.set(Some(self.hints.yields()));
        // Signals go to the first in line.
        if u64::from(queue.len()) <= SIGNAL_SPINNERS.get() { self.hints.spin() } else { 0 }
    }

    /// The last step of a wait. Returns whether it consumed a signal.
    ///
    /// # Safety
    /// `waiter` must have been enqueued on `this`, and `woken` only if it has seen its signal.
    /// `this` may be gone if [`Self::retire`] succeeded.
    #[inline]
    pub unsafe fn finish(this: *const Self, waiter: &Waiter, woken: bool) -> bool {
        // SAFETY: the caller's promise.
        if !woken && unsafe { Self::withdraw(this, waiter) } {
            return false;
        }
        if waiter.node.is_noted() {
            // SAFETY: pinned for this waiter.
            drop(unsafe { (*this).unpin() });
        }
        true
    }

    /// Ends a wait that was cancelled in its sleep, passing on a signal that another waiter could
    /// have had. Returns whether it dropped one instead.
    ///
    /// # Safety
    /// As for [`Self::finish`].
    pub unsafe fn abandon(this: *const Self, waiter: &Waiter) -> bool {
        // SAFETY: the caller's promise.
        if unsafe { Self::withdraw(this, waiter) } {
            return false;
        }
        let pinned = waiter.node.is_noted();
        if pinned {
            // SAFETY: pinned for this waiter, and then held by its lock.
            unsafe { (*this).signal((*this).unpin()) };
        }
        !pinned
    }

    /// Ends a wait that never released its mutex, without consuming a signal.
    ///
    /// # Safety
    /// `waiter` must have been enqueued here, and not finished.
    pub unsafe fn cancel(&self, waiter: &Waiter) {
        // SAFETY: the caller's promise.
        if unsafe { Self::abandon(self, waiter) } {
            self.notify_one();
        }
    }

    /// Waits until woken threads are done with the condition variable, so that it can be freed.
    /// Returns false, at once, if a thread is still blocked on it.
    pub fn retire(&self) -> bool {
        if self.queue.is_unused() {
            return true;
        }
        loop {
            let queue = self.lock();
            if queue.has_blocked() {
                return false;
            }
            if queue.len() == 0 && self.pins.load(Relaxed) == 0 {
                return true;
            }
            drop(queue);
            sys::nap(Duration::from_micros(20));
        }
    }

    #[inline]
    fn lock(&self) -> Locked<'_> {
        let queue = self.queue.lock();
        if queue.inherited() {
            self.pins.store(0, Relaxed);
        }
        queue
    }

    fn signal(&self, mut queue: Locked<'_>) {
        let claimed = queue.claim(1);
        self.hints.note_signal(claimed.woken, queue.len());
        // A spinning waiter may fall asleep before the publication, so it needs the pin as well.
        let pin = claimed.woken.count != 0 && queue.len() != 0;
        if pin {
            self.pins.store(self.pins.load(Relaxed) + 1, Relaxed);
        }
        claimed.publish(queue, pin);
    }

    fn broadcast(&self) {
        let mut queue = self.lock();
        let claimed = queue.claim(u32::MAX);
        self.hints.note_broadcast(claimed.woken);
        claimed.publish(queue, false);
    }

    fn unpin(&self) -> Locked<'_> {
        let queue = self.lock();
        self.pins.store(self.pins.load(Relaxed).saturating_sub(1), Relaxed);
        queue
    }

    /// Leaves the queue. If a signal got there first, waits for it and returns false.
    ///
    /// # Safety
    /// As for [`Self::finish`].
    #[cold]
    unsafe fn withdraw(this: *const Self, waiter: &Waiter) -> bool {
        if !waiter.node.start_leaving() {
            waiter.node.sleep(None);
            return false;
        }
        // SAFETY: the node is still queued, so `retire` has not succeeded.
        unsafe {
            let mut queue = (*this).lock();
            (*this).hints.note_time_out();
            queue.remove(&waiter.node);
        }
        true
    }
}
