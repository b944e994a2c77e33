//! A ticket lock whose waiters sleep: first come, first served.
//!
//! | bytes | field | holds |
//! | --- | --- | --- |
//! | 0 to 3 | `state` | `HELD`, `SLEEPERS`, three flags, and a count of changes. Waiters sleep on it |
//! | 4 to 7 | `moved` | when the line began, or the lock was last released to it |
//! | 8 to 15 | `line` | the ticket that is due, the next one to draw, and the waiters' process |
//!
//! `HELD` alone excludes, and the line only says who may try for it. So **no waiter is
//! indispensable**: one that leaves the free lock lying, because it was cancelled or stopped, is
//! passed over, and draws again if it comes back. The child of a `fork` starts a new line.
//!
//! That takes a timer in each sleep. The timer also covers the one wake that can be lost: an unlock
//! that finds no line is a plain store, and a waiter may fall asleep just before it.
//!
//! Sleepers use one of 32 futex channels, by ticket, so an unlock wakes the one that is due and only
//! one in 32 of the others.

use core::time::Duration;

use crate::policy::settings::{TICKET_GRACE, TICKET_SPIN, TICKET_YIELDS};
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU32, AtomicU64};
use crate::sys::{self, ANY_CHANNEL, EVERYONE, FutexWord, Wait, hint};
use crate::{Deadline, policy};

const HELD: u32 = 1;
const SLEEPERS: u32 = 2;
/// The header's inline paths may run.
const OPEN: u32 = 4;
/// They never may, so that the diagnostics see every call.
const DIVERTED: u32 = 8;
/// Nobody is passed over.
const STRICT: u32 = 16;
const CHANGE: u32 = 32;

/// Tickets wrap. Two that are alike share a turn, which costs only order.
const TICKET_BITS: u32 = 21;
const TICKETS: u32 = (1 << TICKET_BITS) - 1;
/// A waiter allows a grace for each one ahead of it, up to this many.
const MOST_GRACES: u32 = 20;
/// `moved` counts ticks in units of about a millisecond.
const TIME_SHIFT: u32 = 20;

#[derive(Debug, Default)]
#[repr(C)]
pub struct RawTicketLock {
    state: AtomicU32,
    /// Relaxed throughout: a hint.
    moved: hint::atomic::AtomicU32,
    /// Relaxed throughout: it guards no data. `SLEEPERS` orders a sleeper's ticket before its wake.
    line: AtomicU64,
}

/// A place in the line. Only its waiter changes it, so every access is relaxed.
#[derive(Debug)]
pub struct Ticket(hint::atomic::AtomicU32);

impl Ticket {
    fn number(&self) -> u32 {
        self.0.load(Relaxed)
    }
}

#[derive(Clone, Copy)]
struct Line {
    due: u32,
    next: u32,
}

impl Line {
    /// Another process's line is empty.
    fn read(word: u64) -> Self {
        let next = (word >> TICKET_BITS) as u32 & TICKETS;
        let is_ours = word >> (2 * TICKET_BITS) == u64::from(sys::process_stamp());
        Self { due: if is_ours { word as u32 & TICKETS } else { next }, next }
    }

    fn word(self) -> u64 {
        let stamp = u64::from(sys::process_stamp()) << TICKET_BITS;
        (stamp | u64::from(self.next & TICKETS)) << TICKET_BITS | u64::from(self.due & TICKETS)
    }

    fn len(self) -> u32 {
        self.next.wrapping_sub(self.due) & TICKETS
    }

    /// How many are ahead of `number`, unless it has been passed over.
    fn ahead_of(self, number: u32) -> Option<u32> {
        Some(number.wrapping_sub(self.due) & TICKETS).filter(|&ahead| ahead < self.len())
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

    /// One that passes nobody over, for waiters that always take their turn or [`Self::give_up`].
    pub fn strict() -> Self {
        Self { state: AtomicU32::new(STRICT), ..Self::default() }
    }

    #[inline]
    pub fn lock(&self) {
        if !self.lock_fast() {
            self.lock_slow();
        }
    }

    /// Fails if the lock is held, or is due to a waiter. A failure takes no ticket.
    #[inline]
    pub fn try_lock(&self) -> bool {
        self.lock_fast() || self.pass_everyone()
    }

    /// # Safety
    /// The lock must be held, and the holder done with the data that it protects.
    #[inline]
    pub unsafe fn unlock(&self) {
        if self.has_line() || !sys::has_timers() {
            return self.unlock_to_line();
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

    /// Makes them fail from now on. Returns whether this is the first call.
    #[doc(hidden)]
    pub fn divert(&self) -> bool {
        let divert = |state| (state & DIVERTED == 0).then_some(state & !OPEN | DIVERTED);
        // Relaxed: a hint.
        self.state.fetch_update(Relaxed, Relaxed, divert).is_ok()
    }

    /// Joins the line.
    pub fn take_ticket(&self) -> Ticket {
        sys::prefetch_for_write(self);
        if self.line().len() == 0 {
            self.note_move();
        }
        let before = self.update(|line| Some(Line { next: line.next + 1, ..line }));
        Ticket(before.map_or(0, |line| line.next).into())
    }

    /// Takes the lock if it is free, and `ticket` is due.
    pub fn try_turn(&self, ticket: &Ticket) -> bool {
        let is_taken = self.is_due(self.place(ticket)) && self.take();
        if is_taken {
            self.pass(ticket.number());
        }
        is_taken
    }

    /// Returns true with the lock held, or false at the deadline with the ticket still in line.
    pub fn await_turn(&self, ticket: &Ticket, deadline: Option<Deadline>) -> bool {
        for _ in 0..TICKET_YIELDS.get() {
            let budget = if self.place(ticket) == 0 { TICKET_SPIN.get() } else { 0 };
            if policy::contend(budget, || self.try_turn(ticket).then_some(true)) {
                return true;
            }
            sys::yield_now();
        }
        loop {
            // Acquire: sees the line as the last holder left it. Release: shows the next one this ticket.
            let state = self.state.fetch_or(SLEEPERS, AcqRel) | SLEEPERS;
            let period = Duration::from_nanos(grace(self.place(ticket) + 1) / 4);
            if self.try_turn(ticket) {
                return true;
            }
            let sleep = |end| sys::wait(&self.state, state, channel(ticket.number()), end);
            if sys::at_most(period, deadline, sleep) == Wait::TimedOut {
                return false;
            }
        }
    }

    /// For a ticket whose waiter has given up, which spares those behind it the grace. Returns false
    /// if it is not due yet: call it again before each unlock.
    pub fn give_up(&self, ticket: &Ticket) -> bool {
        let ahead = self.line().ahead_of(ticket.number());
        if ahead == Some(0) {
            self.pass(ticket.number());
            self.note_move();
            self.announce(CHANGE);
        }
        ahead.is_none_or(|ahead| ahead == 0)
    }

    #[inline]
    fn lock_fast(&self) -> bool {
        !self.has_line() && self.take()
    }

    #[cold]
    fn lock_slow(&self) {
        self.await_turn(&self.take_ticket(), None);
    }

    #[cold]
    fn pass_everyone(&self) -> bool {
        let line = self.line();
        let is_taken = self.is_due(line.len()) && self.take();
        if is_taken {
            self.pass(line.next.wrapping_sub(1));
        }
        is_taken
    }

    #[cold]
    fn unlock_to_line(&self) {
        self.note_move();
        self.announce(CHANGE - HELD);
    }

    /// Adds to the state, and wakes the waiter that is due.
    fn announce(&self, change: u32) {
        let address = self.state.address();
        // Acquire: sees the tickets of those that have set `SLEEPERS`.
        let mut state = self.state.load(Acquire);
        let due = loop {
            let (due, new) = (self.line().due, state.wrapping_add(change));
            // Release: publishes the critical section. The lock may be freed from here on.
            match self.state.compare_exchange(state, new, Release, Acquire) {
                Ok(_) => break due,
                Err(seen) => state = seen,
            }
        };
        if state & SLEEPERS != 0 {
            sys::wake(address, EVERYONE, channel(due));
        }
    }

    #[inline]
    fn take(&self) -> bool {
        // Acquire: sees the last critical section.
        self.state.fetch_or(HELD, Acquire) & HELD == 0
    }

    #[inline]
    fn has_line(&self) -> bool {
        let word = self.line.load(Relaxed);
        (word ^ word >> TICKET_BITS) as u32 & TICKETS != 0
    }

    fn line(&self) -> Line {
        Line::read(self.line.load(Relaxed))
    }

    /// Returns the line before, unless `change` declined.
    fn update(&self, change: impl Fn(Line) -> Option<Line>) -> Option<Line> {
        let change = |word| change(Line::read(word)).map(Line::word);
        self.line.fetch_update(Relaxed, Relaxed, change).ok().map(Line::read)
    }

    /// How many are ahead of `ticket`, which is drawn again if it has been passed over.
    fn place(&self, ticket: &Ticket) -> u32 {
        loop {
            match self.line().ahead_of(ticket.number()) {
                Some(ahead) => return ahead,
                None => ticket.0.store(self.take_ticket().number(), Relaxed),
            }
        }
    }

    /// Takes `number` out of the line. Any that are ahead of it go too, and are woken to draw again.
    fn pass(&self, number: u32) {
        let due = number.wrapping_add(1);
        let before = self.update(|line| line.ahead_of(number).map(|_| Line { due, ..line }));
        if before.is_some_and(|line| line.ahead_of(number) != Some(0)) {
            // Release: shows them the line.
            self.state.fetch_add(CHANGE, Release);
            sys::wake(self.state.address(), EVERYONE, ANY_CHANNEL);
        }
    }

    /// Whether the lock is free, and may go to a thread with so many `ahead` of it.
    fn is_due(&self, ahead: u32) -> bool {
        // Acquire: sees `moved` as the last unlock left it.
        let state = self.state.load(Acquire);
        let has_lain = || {
            let idle = time().wrapping_sub(self.moved.load(Relaxed)).cast_signed().unsigned_abs();
            sys::has_timers() && u64::from(idle) << TIME_SHIFT >= grace(ahead)
        };
        state & HELD == 0 && (ahead == 0 || (state & STRICT == 0 && has_lain()))
    }

    fn note_move(&self) {
        self.moved.store(time(), Relaxed);
    }
}

fn time() -> u32 {
    (sys::ticks() >> TIME_SHIFT) as u32
}

fn grace(ahead: u32) -> u64 {
    TICKET_GRACE.get() * u64::from(ahead.min(MOST_GRACES))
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
        lock.line.store(Line { due: TICKETS - 2, next: TICKETS - 2 }.word(), Relaxed);
        let tickets: Vec<_> = (0..6).map(|_| lock.take_ticket()).collect();
        for (turn, ticket) in tickets.iter().enumerate() {
            let places: Vec<_> = tickets[turn..].iter().map(|it| lock.place(it)).collect();
            assert!(places.into_iter().eq(0..6 - turn as u32));
            assert!(lock.try_turn(ticket));
            // SAFETY: just acquired.
            unsafe { lock.unlock() };
        }
        assert!(!lock.has_line());
    }

    #[test]
    fn a_waiter_that_was_passed_over_goes_to_the_end() {
        let lock = RawTicketLock::new();
        let [slow, second, third] = [(); 3].map(|()| lock.take_ticket());
        assert!(lock.await_turn(&second, Some(Deadline::after(Duration::from_secs(60)))));
        assert_eq!([lock.place(&slow), lock.place(&third)], [1, 0]);
    }
}
