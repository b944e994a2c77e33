//! Finds out whether a lock does more with one thread than with several, as it does when moving the
//! data between cores costs more than the work outside.
//!
//! The lock is first timed while the threads share it. Then a waiter stays away, and watches the
//! count of uses, for as long as that rises faster than it did. If it never does, nobody stays away
//! until the lock is timed again.
//!
//! A lock's note is a time, 16 bits of uses or of the period between them, a tag, and a state.
//! Hints, so every access is relaxed.

use super::Waiters;
use super::hints::RESERVED;
use crate::policy::Notes;
use crate::policy::settings::*;
use crate::sys;
use crate::sys::hint::atomic::Ordering::Relaxed;

/// Fewer uses than this say too little.
const FEWEST_USES: u64 = 4;
/// The states. 0 is a rest.
const SAMPLING: u64 = 1;
const PAYS: u64 = 2;
const STATE: u64 = 3;

pub struct Trial {
    note: u64,
    /// The count of uses at the last look, and its time.
    uses: u16,
    then: u64,
    has_paid: bool,
    slow_looks: u64,
}

impl Trial {
    /// `None` unless it is time for a waiter to stay away.
    pub fn of(waiters: &Waiters, now: u64) -> Option<Self> {
        let (cell, uses) = (&Notes::of(waiters).trial, waiters.uses());
        let tag = u64::from(Notes::tag(waiters)) & !STATE;
        let mut note = cell.load(Relaxed);
        let age = u64::from((now as u32).wrapping_sub((note >> 32) as u32));
        // After a longer sample, the lock has been idle, or is too slow for its data to matter.
        let lifetime = if note & STATE == SAMPLING { LIFETIME.get() } else { REST.get() };
        if age >= lifetime || note & 0xffff & !STATE != tag {
            cell.store(now << 32 | u64::from(uses) << 16 | tag | SAMPLING, Relaxed);
            return None;
        }
        if note & STATE == SAMPLING {
            let done = u64::from(uses.wrapping_sub((note >> 16) as u16));
            if age < SAMPLE.get() || done < FEWEST_USES {
                return None;
            }
            note = now << 32 | (age / done).min(0xffff) << 16 | tag | PAYS;
            cell.store(note, Relaxed);
        }
        let trial = Self { note, uses, then: now, has_paid: false, slow_looks: 0 };
        (note & STATE == PAYS).then_some(trial)
    }

    /// Leaves the lock alone for a moment. Returns whether to go on.
    pub fn watch(&mut self, waiters: &Waiters) -> bool {
        let period = self.note >> 16 & 0xffff;
        let time = if self.has_paid { SAMPLE.get() } else { SAMPLE.get() / 2 };
        sys::relax(time.max(2 * period).min(SPIN.get()));
        let (uses, now) = (waiters.uses(), sys::ticks());
        let done = u64::from(uses.wrapping_sub(self.uses));
        let pays = 16 * done * period >= MARGIN.get() * now.wrapping_sub(self.then);
        (self.uses, self.then) = (uses, now);
        self.has_paid |= pays;
        self.slow_looks += u64::from(!pays);
        // The other waiters take a while to leave, and the data to settle in one cache.
        let is_settling = done != 0 && waiters.has(RESERVED) && self.slow_looks <= GRACE.get();
        let goes_on = pays || is_settling;
        if !goes_on && !self.has_paid {
            Notes::of(waiters).trial.store(self.note & !STATE, Relaxed);
        }
        goes_on
    }
}
