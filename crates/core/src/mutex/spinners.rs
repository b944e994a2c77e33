//! The line of threads that spin for a mutex, and the wake that they owe to its sleepers.
//!
//! | bits | meaning |
//! | --- | --- |
//! | 0 to 2 | the line's length: so many of the latest tickets are in it |
//! | 3 | `OWED`: the last to leave must mark the lock `CONTENDED` |
//! | 4 to 7 | the latest ticket |
//!
//! A thread that leaves takes all the earlier tickets out of the line too. So whoever is left came
//! later, and a spinner that never runs again is gone as soon as the next one is. Tickets wrap, which
//! does no harm: unless the line is empty, the thread with the latest ticket has yet to leave.

use crate::sys::atomic::AtomicU8;
use crate::sys::atomic::Ordering::{AcqRel, Relaxed};

const LENGTH: u8 = 7;
const OWED: u8 = 8;
const TICKET: u8 = 16;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Spinners(AtomicU8);

#[derive(Clone, Copy)]
pub struct Ticket(u8);

impl Ticket {
    /// How many have joined since this one.
    fn later(self, line: u8) -> u8 {
        (line / TICKET).wrapping_sub(self.0) % TICKET
    }
}

impl Spinners {
    /// Goes to the end of the line, and drops its earliest tickets if it has more than `length`.
    #[inline]
    pub fn join(&self, length: u8, owes: bool) -> Ticket {
        let join = |line: u8| {
            let length = ((line & LENGTH) + 1).min(length.clamp(1, LENGTH));
            line.wrapping_add(TICKET) & !LENGTH | length | if owes { OWED } else { 0 }
        };
        Ticket(join(self.update(join)) / TICKET)
    }

    /// Adds the debt, if this thread `owes` it. Returns whether this thread must pay it now: because
    /// it `offers` to, or because nobody came later. A ticket may leave more than once.
    #[inline]
    pub fn leave(&self, ticket: Ticket, owes: bool, offers: bool) -> bool {
        let left = |line: u8| ticket.later(line).min(line & LENGTH);
        let is_owed = |line: u8| owes || line & OWED != 0;
        let pays = |line| offers || (is_owed(line) && left(line) == 0);
        let debt = |line| if is_owed(line) && !pays(line) { OWED } else { 0 };
        pays(self.update(|line| line & !(LENGTH | OWED) | left(line) | debt(line)))
    }

    #[inline]
    pub fn owe_a_wake(&self) -> bool {
        // Relaxed: either answer is safe.
        self.0.load(Relaxed) & OWED != 0
    }

    /// How many are ahead of `ticket`, unless it is out of the line; and the line's length.
    #[cfg(not(loom))]
    #[inline]
    pub fn place(&self, ticket: Ticket) -> (Option<u8>, u8) {
        // Relaxed: only the policy asks.
        let line = self.0.load(Relaxed);
        ((line & LENGTH).checked_sub(ticket.later(line) + 1), line & LENGTH)
    }

    #[cfg(not(loom))]
    pub fn length(&self) -> u8 {
        // Relaxed: only the policy asks.
        self.0.load(Relaxed) & LENGTH
    }

    /// Returns the value before.
    #[inline]
    fn update(&self, change: impl Fn(u8) -> u8) -> u8 {
        // AcqRel: a write of `COVERED` comes before the write of `CONTENDED` that pays for it.
        let (Ok(line) | Err(line)) =
            self.0.fetch_update(AcqRel, Relaxed, |line| Some(change(line)));
        line
    }
}
