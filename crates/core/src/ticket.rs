//! A ticket lock whose waiters sleep: first come, first served.
//!
//! | bytes | field | holds |
//! | --- | --- | --- |
//! | 0 to 3 | `state` | `HELD`, `SLEEPERS`, three flags, and a count of changes. Waiters sleep on it |
//! | 4 to 7 | `last_progress` | when the queue formed, or the lock was last released with waiters |
//! | 8 to 15 | `queue` | the first ticket in the queue, the next one to draw, and the stamp of the waiters' process |
//!
//! `HELD` alone gives mutual exclusion, and the queue only says who may try to set it. So **no
//! waiter is indispensable**: one that leaves the lock free for a whole grace period, because it
//! was cancelled or stopped, is skipped. It draws a new ticket if it comes back. The child of a
//! `fork` starts a new queue.
//!
//! Skipping needs a timer in each sleep. The timer also covers the one wake that can be lost: an
//! unlock that finds the queue empty is a plain store, and a waiter may fall asleep just before it.
//!
//! Sleepers use one of 32 futex channels, chosen by ticket, so an unlock wakes the first waiter and
//! only one in 32 of the others.

use core::time::Duration;

use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU32, AtomicU64};
use crate::sys::{self, ANY_CHANNEL, EVERYONE, FutexWord, Wait, hint};
use crate::wait::settings::{TICKET_GRACE, TICKET_MAX_GRACES, TICKET_SPIN, TICKET_YIELDS};
use crate::{Deadline, wait};

const HELD: u32 = 1;
const SLEEPERS: u32 = 2;
/// The header's inline paths may run.
const OPEN: u32 = 4;
/// Keeps `OPEN` clear, so that the diagnostics see every call.
const DIVERTED: u32 = 8;
const CHANGE: u32 = 32;

/// Tickets wrap. Two waiters with the same number share a turn, which affects only the order.
const TICKET_BITS: u32 = 21;
const TICKETS: u32 = (1 << TICKET_BITS) - 1;
/// `last_progress` counts ticks in units of about a millisecond.
const TIME_SHIFT: u32 = 20;

#[derive(Debug, Default)]
#[repr(C)]
pub struct RawTicketLock {
    state: AtomicU32,
    /// Relaxed throughout: a hint.
    last_progress: hint::atomic::AtomicU32,
    /// Relaxed throughout: it guards no data. `SLEEPERS` orders a sleeper's ticket before its wake.
    queue: AtomicU64,
}

/// A place in the queue. Only its waiter changes it, so every access is relaxed.
#[derive(Debug)]
pub struct Ticket(hint::atomic::AtomicU32);

impl Ticket {
    fn number(&self) -> u32 {
        self.0.load(Relaxed)
    }
}

#[derive(Clone, Copy)]
struct Queue {
    first: u32,
    next: u32,
}

impl Queue {
    /// A queue with another process's stamp reads as empty.
    fn read(word: u64) -> Self {
        let next = (word >> TICKET_BITS) as u32 & TICKETS;
        let is_ours = word >> (2 * TICKET_BITS) == u64::from(sys::process_stamp());
        Self { first: if is_ours { word as u32 & TICKETS } else { next }, next }
    }

    fn word(self) -> u64 {
        let stamp = u64::from(sys::process_stamp()) << TICKET_BITS;
        (stamp | u64::from(self.next & TICKETS)) << TICKET_BITS | u64::from(self.first & TICKETS)
    }

    fn len(self) -> u32 {
        self.next.wrapping_sub(self.first) & TICKETS
    }

    /// How many waiters are ahead of `number`, or `None` if it has been skipped.
    fn ahead_of(self, number: u32) -> Option<u32> {
        Some(number.wrapping_sub(self.first) & TICKETS).filter(|&ahead| ahead < self.len())
    }
}

impl RawTicketLock {
    /// The values that are compiled into C programs, by their names in `rlock.h`.
    #[doc(hidden)]
    pub const INLINED: [(&str, u32); 5] = [
        ("TICKET_HELD", HELD),
        ("TICKET_SLEEPERS", SLEEPERS),
        ("TICKET_OPEN", OPEN),
        ("TICKET_CHANGE", CHANGE),
        ("TICKET_BITS", TICKET_BITS),
    ];

    sys::zeroed_new! {
        /// An unlocked ticket lock.
    }

    #[inline]
    pub fn lock(&self) {
        if !self.lock_fast() {
            self.lock_slow();
        }
    }

    /// Fails if the lock is held, or is being kept for a waiter. A failure takes no ticket.
    #[inline]
    pub fn try_lock(&self) -> bool {
        self.lock_fast() || self.skip_all_waiters()
    }

    /// # Safety
    /// The lock must be held, and the holder done with the data that it protects.
    #[inline]
    pub unsafe fn unlock(&self) {
        if self.has_waiters() || !sys::has_timers() {
            return self.unlock_and_wake();
        }
        // Relaxed: only the holder clears `HELD`.
        let changed = self.state.load(Relaxed).wrapping_add(CHANGE) & !(HELD | SLEEPERS);
        // Release: publishes the critical section.
        self.state.store(changed, Release);
    }

    pub fn is_locked(&self) -> bool {
        // Relaxed: a snapshot that guards nothing.
        self.state.load(Relaxed) & HELD != 0
    }

    /// Lets the header's inline paths succeed, unless they are diverted.
    #[doc(hidden)]
    #[inline]
    pub fn open(&self) {
        let open = |state| (state & (OPEN | DIVERTED) == 0).then_some(state | OPEN);
        // Relaxed: a hint.
        _ = self.state.fetch_update(Relaxed, Relaxed, open);
    }

    /// Makes the header's inline paths fail from now on. Returns whether this is the first call.
    #[doc(hidden)]
    pub fn divert(&self) -> bool {
        let divert = |state| (state & DIVERTED == 0).then_some(state & !OPEN | DIVERTED);
        // Relaxed: a hint.
        self.state.fetch_update(Relaxed, Relaxed, divert).is_ok()
    }

    /// Joins the queue.
    pub fn take_ticket(&self) -> Ticket {
        sys::prefetch_for_write(self);
        if self.queue().len() == 0 {
            self.record_progress();
        }
        let before = self.update(|queue| Some(Queue { next: queue.next + 1, ..queue }));
        Ticket(before.map_or(0, |queue| queue.next).into())
    }

    /// Takes the lock if it is free, and it is `ticket`'s turn.
    pub fn try_turn(&self, ticket: &Ticket) -> bool {
        let is_taken = self.may_take(self.position(ticket)) && self.take();
        if is_taken {
            self.dequeue(ticket.number());
        }
        is_taken
    }

    /// Returns true with the lock held, or false at the deadline with the ticket still queued.
    pub fn await_turn(&self, ticket: &Ticket, deadline: Option<Deadline>) -> bool {
        for _ in 0..TICKET_YIELDS.get() {
            let budget = if self.position(ticket) == 0 { TICKET_SPIN.get() } else { 0 };
            if wait::contend(budget, || self.try_turn(ticket).then_some(true)) {
                return true;
            }
            sys::yield_now();
        }
        loop {
            // Acquire: sees the queue as the last holder left it. Release: shows this ticket to the
            // next unlock.
            let state = self.state.fetch_or(SLEEPERS, AcqRel) | SLEEPERS;
            let period = Duration::from_nanos(grace_period(self.position(ticket) + 1) / 4);
            if self.try_turn(ticket) {
                return true;
            }
            let sleep = |end| sys::wait(&self.state, state, channel(ticket.number()), end);
            if sys::at_most(period, deadline, sleep) == Wait::TimedOut {
                return false;
            }
        }
    }

    #[inline]
    fn lock_fast(&self) -> bool {
        !self.has_waiters() && self.take()
    }

    #[cold]
    fn lock_slow(&self) {
        self.await_turn(&self.take_ticket(), None);
    }

    /// Takes the lock if it has been free for the grace periods of all its waiters.
    #[cold]
    fn skip_all_waiters(&self) -> bool {
        let queue = self.queue();
        let is_taken = self.may_take(queue.len()) && self.take();
        if is_taken {
            self.dequeue(queue.next.wrapping_sub(1));
        }
        is_taken
    }

    #[cold]
    fn unlock_and_wake(&self) {
        self.record_progress();
        self.update_and_wake(CHANGE - HELD);
    }

    /// Adds `change` to the state, and wakes the first waiter.
    fn update_and_wake(&self, change: u32) {
        let address = self.state.address();
        // Acquire: sees the tickets of those that have set `SLEEPERS`.
        let mut state = self.state.load(Acquire);
        let first = loop {
            let (first, new) = (self.queue().first, state.wrapping_add(change));
            // Release: publishes the critical section. The lock may be freed from here on.
            match self.state.compare_exchange(state, new, Release, Acquire) {
                Ok(_) => break first,
                Err(seen) => state = seen,
            }
        };
        if state & SLEEPERS != 0 {
            sys::wake(address, EVERYONE, channel(first));
        }
    }

    #[inline]
    fn take(&self) -> bool {
        // Acquire: sees the last critical section.
        self.state.fetch_or(HELD, Acquire) & HELD == 0
    }

    #[inline]
    fn has_waiters(&self) -> bool {
        let word = self.queue.load(Relaxed);
        (word ^ word >> TICKET_BITS) as u32 & TICKETS != 0
    }

    fn queue(&self) -> Queue {
        Queue::read(self.queue.load(Relaxed))
    }

    /// Returns the old queue, unless `change` declined.
    fn update(&self, change: impl Fn(Queue) -> Option<Queue>) -> Option<Queue> {
        let change = |word| change(Queue::read(word)).map(Queue::word);
        self.queue.fetch_update(Relaxed, Relaxed, change).ok().map(Queue::read)
    }

    /// How many waiters are ahead of `ticket`. If it has been skipped, it gets a new number at the
    /// back.
    fn position(&self, ticket: &Ticket) -> u32 {
        loop {
            match self.queue().ahead_of(ticket.number()) {
                Some(ahead) => return ahead,
                None => ticket.0.store(self.take_ticket().number(), Relaxed),
            }
        }
    }

    /// Removes `number` from the queue. Any waiters ahead of it are skipped, and are woken to draw
    /// again.
    fn dequeue(&self, number: u32) {
        let first = number.wrapping_add(1);
        let before = self.update(|queue| queue.ahead_of(number).map(|_| Queue { first, ..queue }));
        if before.is_some_and(|queue| queue.ahead_of(number) != Some(0)) {
            // Release: shows the new queue to the skipped waiters.
            self.state.fetch_add(CHANGE, Release);
            sys::wake(self.state.address(), EVERYONE, ANY_CHANNEL);
        }
    }

    /// Whether the lock is free, and a thread with `ahead` waiters before it may take it.
    fn may_take(&self, ahead: u32) -> bool {
        // Acquire: sees `last_progress` as the last unlock left it.
        let state = self.state.load(Acquire);
        let is_grace_over = || {
            let idle =
                time().wrapping_sub(self.last_progress.load(Relaxed)).cast_signed().unsigned_abs();
            sys::has_timers() && u64::from(idle) << TIME_SHIFT >= grace_period(ahead)
        };
        state & HELD == 0 && (ahead == 0 || is_grace_over())
    }

    fn record_progress(&self) {
        self.last_progress.store(time(), Relaxed);
    }
}

fn time() -> u32 {
    (sys::ticks() >> TIME_SHIFT) as u32
}

fn grace_period(ahead: u32) -> u64 {
    TICKET_GRACE.get() * u64::from(ahead.min(TICKET_MAX_GRACES.get() as u32))
}

fn channel(number: u32) -> u32 {
    1 << (number % u32::BITS)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn order_holds_across_the_wrap() {
        let lock = RawTicketLock::new();
        lock.queue.store(Queue { first: TICKETS - 2, next: TICKETS - 2 }.word(), Relaxed);
        let tickets: Vec<_> = (0..6).map(|_| lock.take_ticket()).collect();
        for (turn, ticket) in tickets.iter().enumerate() {
            let positions: Vec<_> = tickets[turn..].iter().map(|it| lock.position(it)).collect();
            assert!(positions.into_iter().eq(0..6 - turn as u32));
            assert!(lock.try_turn(ticket));
            // SAFETY: just acquired.
            unsafe { lock.unlock() };
        }
        assert!(!lock.has_waiters());
    }

    #[test]
    fn a_waiter_that_was_skipped_goes_to_the_back() {
        let lock = RawTicketLock::new();
        let [slow, second, third] = [(); 3].map(|()| lock.take_ticket());
        assert!(lock.await_turn(&second, Some(Deadline::after(Duration::from_secs(60)))));
        assert_eq!([lock.position(&slow), lock.position(&third)], [1, 0]);
    }
}
