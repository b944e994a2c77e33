//! The queue in front of the mutex. It lets one waiter, the heir, compete for the lock, and keeps
//! the others asleep in the kernel's order.
//!
//! | bits | meaning |
//! | --- | --- |
//! | 0 | `QUEUED`: threads may be asleep here |
//! | 1..10 | the number of heirs |
//! | 10..32 | the process that these waiters belong to |
//!
//! A newcomer that finds no heir becomes one; otherwise it sets `QUEUED` and sleeps. The last heir
//! to leave clears `QUEUED` and owes one wake. The woken thread becomes an heir, and sets `QUEUED`
//! again for those behind it. So while anyone sleeps there is an heir, or a wake on its way.
//!
//! A newcomer can take the empty seat while that wake is on its way. It steps back when the woken
//! thread arrives, which keeps the order.
//!
//! Every access is relaxed: the gate guards no data, and all its facts are in this one word.

use crate::Deadline;
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sys::{self, ANY_CHANNEL, Address, FutexWord, PID_BITS, Wait};

const QUEUED: u32 = 1;
const HEIR: u32 = 2;
const PID_SHIFT: u32 = 32 - PID_BITS;
const HEIRS: u32 = (1 << PID_SHIFT) - HEIR;

/// How an heir came by its seat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seat {
    /// It found the seat empty.
    Found,
    /// It was woken from the queue.
    Promoted,
}

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Gate(AtomicU32);

impl Gate {
    /// Drops the waiters of the process that this one was forked from. Returns whether this is
    /// the process's first use of the gate.
    pub fn adopt(&self) -> bool {
        let pid = sys::process_id();
        let restamp = |word| (word >> PID_SHIFT != pid).then_some(pid << PID_SHIFT);
        self.0.fetch_update(Relaxed, Relaxed, restamp).is_ok()
    }

    /// Sleeps until this thread is an heir, or the deadline passes. Needs [`Self::adopt`] first.
    pub fn enter(&self, deadline: Option<Deadline>) -> Option<Seat> {
        let mut woken = false;
        loop {
            let word = self.0.load(Relaxed);
            let (new, seat) = match word & HEIRS {
                heirs if woken && heirs != HEIRS => ((word + HEIR) | QUEUED, Some(Seat::Promoted)),
                0 => (word + HEIR, Some(Seat::Found)),
                _ => (word | QUEUED, None),
            };
            if new != word && self.0.compare_exchange(word, new, Relaxed, Relaxed).is_err() {
                continue;
            }
            if seat.is_some() {
                return seat;
            }
            woken = match sys::wait(&self.0, new, ANY_CHANNEL, deadline) {
                Wait::TimedOut => return None,
                result => result == Wait::Woken,
            };
        }
    }

    /// Gives up a seat. If this returns true, the caller must see to a [`promote`].
    #[must_use]
    pub fn leave(&self) -> bool {
        let is_last_before_sleepers = |word| word & (HEIRS | QUEUED) == HEIR | QUEUED;
        let (Ok(old) | Err(old)) = self.0.fetch_update(Relaxed, Relaxed, |word| {
            // No heirs: a signal handler forked while this thread waited, and the child adopted.
            let seat = if is_last_before_sleepers(word) { HEIR | QUEUED } else { HEIR };
            (word & HEIRS != 0).then(|| word - seat)
        });
        is_last_before_sleepers(old)
    }

    pub fn has_heirs(&self) -> bool {
        self.0.load(Relaxed) & HEIRS != 0
    }

    pub fn has_several_heirs(&self) -> bool {
        self.0.load(Relaxed) & HEIRS > HEIR
    }

    /// Whether the heirs are threads of this process.
    pub fn is_live(&self) -> bool {
        self.0.load(Relaxed) >> PID_SHIFT == sys::process_id()
    }

    pub fn address(&self) -> Address {
        self.0.address()
    }
}

/// Wakes the next heir at a gate, which may have been freed.
pub fn promote(gate: Address) {
    sys::wake(gate, 1, ANY_CHANNEL);
}
