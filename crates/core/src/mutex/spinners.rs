//! The queue of threads that spin for a mutex, and the pending wake (see `mod.rs`), in one byte.
//!
//! | bits | meaning |
//! | --- | --- |
//! | 0 to 2 | the queue's length, n. It holds the n latest tickets |
//! | 3 | `WAKE_PENDING`: the last thread to leave must mark the lock `CONTENDED` |
//! | 4 to 7 | the latest ticket |
//!
//! A thread that leaves also removes all earlier tickets. So whoever remains joined later, and a
//! spinner that never runs again is removed as soon as a later one leaves. Tickets wrap, which does
//! no harm: unless the queue is empty, the thread with the latest ticket has yet to leave.

use crate::sys::atomic::AtomicU8;
use crate::sys::atomic::Ordering::{AcqRel, Relaxed};

const LENGTH: u8 = 7;
const WAKE_PENDING: u8 = 8;
const TICKET: u8 = 16;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Spinners(AtomicU8);

#[derive(Clone, Copy)]
pub struct Ticket(u8);

impl Ticket {
    /// How many have joined since this one.
    fn joined_after(self, queue: u8) -> u8 {
        (queue / TICKET).wrapping_sub(self.0) % TICKET
    }
}

impl Spinners {
    /// Joins at the back, and drops the earliest tickets if the queue is now longer than `length`.
    /// With `adds_wake`, also sets `WAKE_PENDING`.
    #[inline]
    pub fn join(&self, length: u8, adds_wake: bool) -> Ticket {
        let join = |queue: u8| {
            let length = ((queue & LENGTH) + 1).min(length.clamp(1, LENGTH));
            queue.wrapping_add(TICKET) & !LENGTH | length | if adds_wake { WAKE_PENDING } else { 0 }
        };
        Ticket(join(self.update(join)) / TICKET)
    }

    /// Leaves the queue, and with `adds_wake` makes a wake pending. Returns whether this thread
    /// must mark the lock `CONTENDED` now: because it `volunteers`, or because a wake is pending
    /// and nobody is behind it. A ticket may leave more than once.
    #[inline]
    pub fn leave(&self, ticket: Ticket, adds_wake: bool, volunteers: bool) -> bool {
        let behind = |queue: u8| ticket.joined_after(queue).min(queue & LENGTH);
        let is_pending = |queue: u8| adds_wake || queue & WAKE_PENDING != 0;
        let must_mark = |queue| volunteers || (is_pending(queue) && behind(queue) == 0);
        let pending = |queue| if is_pending(queue) && !must_mark(queue) { WAKE_PENDING } else { 0 };
        let leave = |queue| queue & !(LENGTH | WAKE_PENDING) | behind(queue) | pending(queue);
        must_mark(self.update(leave))
    }

    #[inline]
    pub fn has_pending_wake(&self) -> bool {
        // Relaxed: either answer is safe.
        self.0.load(Relaxed) & WAKE_PENDING != 0
    }

    /// How many spinners are ahead of `ticket`, or `None` if it was pushed out; and the queue's
    /// length.
    #[cfg(not(loom))]
    #[inline]
    pub fn position(&self, ticket: Ticket) -> (Option<u8>, u8) {
        // Relaxed: only the policy asks.
        let queue = self.0.load(Relaxed);
        ((queue & LENGTH).checked_sub(ticket.joined_after(queue) + 1), queue & LENGTH)
    }

    #[cfg(not(loom))]
    pub fn length(&self) -> u8 {
        // Relaxed: only the policy asks.
        self.0.load(Relaxed) & LENGTH
    }

    /// Returns the old value.
    #[inline]
    fn update(&self, change: impl Fn(u8) -> u8) -> u8 {
        // AcqRel: a write of `COVERED` comes before the write of `CONTENDED` that makes up for it.
        let (Ok(queue) | Err(queue)) =
            self.0.fetch_update(AcqRel, Relaxed, |queue| Some(change(queue)));
        queue
    }
}
