//! The waiters of a condition, strictly in order of arrival.
//!
//! The core's cond leaves that order to the kernel, which forgets it whenever a thread wakes between
//! slices, and never sees a greenlet. So each waiter here has an event of its own, on the heap.

use std::cell::UnsafeCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rlock_core::event::Event;
use rlock_core::{Deadline, ForkLock, sys};

#[derive(Default)]
pub struct Queue {
    lock: ForkLock,
    waiters: UnsafeCell<VecDeque<Arc<Event>>>,
    /// Relaxed throughout: it rises under the user's lock, which a notifier holds too.
    len: AtomicUsize,
}

// SAFETY: the waiters are only used under the lock.
unsafe impl Sync for Queue {}

impl Queue {
    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    pub fn join(&self) -> Place<'_> {
        let event = Arc::new(Event::new());
        self.with(|waiters| waiters.push_back(event.clone()));
        Place { queue: self, event, process: sys::process_stamp(), has_left: false }
    }

    /// Wakes up to `most` of the threads that wait now.
    pub fn notify(&self, most: usize) {
        for _ in 0..most.min(self.len()) {
            let Some(event) = self.with(VecDeque::pop_front) else { return };
            event.set();
        }
    }

    fn with<T>(&self, operation: impl FnOnce(&mut VecDeque<Arc<Event>>) -> T) -> T {
        let guard = self.lock.lock();
        // SAFETY: under the lock. The child of a `fork` leaks its copy, which may be half written.
        let waiters = unsafe {
            if guard.inherited {
                self.waiters.get().write(VecDeque::new());
            }
            &mut *self.waiters.get()
        };
        let result = operation(waiters);
        self.len.store(waiters.len(), Relaxed);
        result
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // Forgets a parent's waiters, before they would be freed.
        self.with(|_| ());
    }
}

/// A place in the queue, which lasts from slice to slice. Dropping it passes on its notification.
pub struct Place<'a> {
    queue: &'a Queue,
    event: Arc<Event>,
    process: u32,
    has_left: bool,
}

impl Place<'_> {
    /// In the child of a `fork` made by a signal handler, the queue has dropped this waiter.
    fn is_dropped(&self) -> bool {
        self.process != sys::process_stamp()
    }

    pub fn is_notified(&self) -> bool {
        self.is_dropped() || self.event.is_set()
    }

    /// Returns false at the deadline.
    pub fn sleep(&self, deadline: Option<Deadline>) -> bool {
        self.is_dropped()
            || self.event.watch().is_none_or(|watch| self.event.wait_since(watch, deadline))
    }

    /// Returns whether it was notified.
    pub fn leave(mut self) -> bool {
        self.has_left = true;
        !self.withdraw()
    }

    /// Returns false if a notifier has taken it out of the queue already.
    fn withdraw(&self) -> bool {
        let remove = |waiters: &mut VecDeque<_>| {
            let index = waiters.iter().position(|event| Arc::ptr_eq(event, &self.event))?;
            waiters.remove(index)
        };
        !self.is_notified() && self.queue.with(remove).is_some()
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if !self.has_left && !self.is_dropped() && !self.withdraw() {
            self.queue.notify(1);
        }
    }
}
