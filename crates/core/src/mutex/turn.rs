//! Fairness. Running threads barge, which is what makes a lock fast. But when no sleeper has had the
//! lock for a whole turn, or one waiter starves, newcomers stand back. The lock stays free meanwhile,
//! and they take it if nobody comes.
//!
//! A thread is a *regular* if it met other threads at a lock a moment ago, and else a *visitor*.
//! Visitors get a shorter turn: they want the lock once, and would not slow it.
//!
//! Hints, so every access is relaxed.

use core::time::Duration;

use super::Waiters;
use super::hints::{RESERVED, STARVING};
use crate::policy::settings::*;
use crate::policy::{Backoff, Notes};
use crate::sys;
use crate::sys::hint::atomic::{AtomicU64, Ordering::Relaxed};

#[repr(align(64))]
struct Until(AtomicU64);

/// Until when this thread is a regular. A table by thread id: the core has no thread-locals.
fn regular_until() -> &'static AtomicU64 {
    static TABLE: [Until; 1024] = [const { Until(AtomicU64::new(0)) }; 1024];
    &TABLE[sys::thread_id() as usize % TABLE.len()].0
}

pub fn is_regular(now: u64) -> bool {
    now < regular_until().load(Relaxed)
}

pub fn note_wait(now: u64) {
    regular_until().store(now + REGULAR.get(), Relaxed);
}

/// A lock's sleepers, counted until they have the lock, and when one of them is due.
#[derive(Clone, Copy, Default)]
struct Turn {
    /// In 1,024s of ticks, so that 32 bits outlast any hold that matters.
    end: u32,
    visitors: u8,
    regulars: u8,
}

impl Turn {
    /// Another lock's note reads as no sleepers. Then only `STARVING` bounds a wait.
    fn read(note: u64, waiters: &Waiters) -> Self {
        let [visitors, regulars, ..] = note.to_le_bytes();
        let turn = Self { end: (note >> 32) as u32, visitors, regulars };
        if (note >> 16) as u16 == Notes::tag(waiters) { turn } else { Self::default() }
    }

    fn of(waiters: &Waiters) -> Self {
        Self::read(Notes::of(waiters).turn.load(Relaxed), waiters)
    }

    fn update(waiters: &Waiters, change: impl Fn(&mut Self)) {
        _ = Notes::of(waiters).turn.fetch_update(Relaxed, Relaxed, |note| {
            let mut turn = Self::read(note, waiters);
            change(&mut turn);
            let counts = u64::from(u16::from_le_bytes([turn.visitors, turn.regulars]));
            Some(u64::from(turn.end) << 32 | u64::from(Notes::tag(waiters)) << 16 | counts)
        });
    }

    fn count(&mut self, is_regular: bool) -> &mut u8 {
        if is_regular { &mut self.regulars } else { &mut self.visitors }
    }

    fn is_empty(self) -> bool {
        self.visitors == 0 && self.regulars == 0
    }

    fn begin(&mut self, now: u64) {
        let share = (ROUND.get() / u64::from(self.regulars.max(1))).max(TURN.get());
        let length = if self.visitors == 0 { share } else { VISITORS_TURN.get() };
        self.end = ((now + length) >> 10) as u32;
    }

    /// How long ago it ended, if it has.
    fn overdue(self, now: u64) -> Option<u64> {
        let late = ((now >> 10) as u32).wrapping_sub(self.end).cast_signed();
        u64::try_from(late).ok().filter(|_| !self.is_empty()).map(|late| late << 10)
    }
}

/// For a waiter that is about to sleep. It `is_counted` if it has slept before.
pub fn add_sleeper(waiters: &Waiters, is_regular: bool, is_counted: bool, now: u64) {
    Turn::update(waiters, |turn| {
        let before = *turn;
        let count = turn.count(is_regular);
        *count = count.saturating_add(u8::from(!is_counted)).max(1);
        turn.begin(now);
        if !before.is_empty() && before.end.wrapping_sub(turn.end).cast_signed() < 0 {
            turn.end = before.end;
        }
    });
    waiters.set(RESERVED);
}

/// For a waiter that has slept, as it leaves. If it `is_served`, the next turn begins.
pub fn remove_sleeper(waiters: &Waiters, is_regular: bool, is_served: bool, now: u64) {
    Turn::update(waiters, |turn| {
        *turn.count(is_regular) = turn.count(is_regular).saturating_sub(1);
        if is_served {
            turn.begin(now);
        }
    });
}

pub fn sleepers(waiters: &Waiters) -> u64 {
    let turn = Turn::of(waiters);
    u64::from(turn.visitors) + u64::from(turn.regulars)
}

/// Whether a newcomer may take the lock ahead of the waiters.
#[inline]
pub fn may_barge(waiters: &Waiters, is_held: impl Fn() -> bool) -> bool {
    waiters.open();
    if !waiters.has(RESERVED) {
        return true;
    }
    if waiters.has(STARVING) {
        return false;
    }
    // While spins succeed the holds are short, and most looks at the clock can be saved.
    if waiters.misses() == 0 && u64::from(waiters.uses()) % USES_PER_LOOK.get() != 0 {
        return true;
    }
    let (turn, now) = (Turn::of(waiters), sys::ticks());
    if turn.is_empty() {
        waiters.unreserve();
        return true;
    }
    let is_over = turn.overdue(now).is_some();
    if !is_over && !is_held() {
        regular_until().store(now + BARGER.get(), Relaxed);
    }
    !is_over
}

/// Leaves the lock to the waiter that is due, for about [`NAPS`] naps at most. Returns false if
/// others have the lock, and that waiter is still due.
#[cold]
pub fn stand_back(
    waiters: &Waiters,
    is_held: impl Fn() -> bool,
    budget: u64,
    is_regular: bool,
    on_nap: &mut dyn FnMut(),
) -> bool {
    let mut backoff = Backoff::start(sys::ticks());
    let (mut naps, mut uses) = (0, 0);
    loop {
        let (turn, now) = (Turn::of(waiters), sys::ticks());
        let overdue = turn.overdue(now);
        if overdue.is_none() && !waiters.has(STARVING) {
            return true;
        } else if backoff.waited(now) < budget && waiters.spinners.length() != 0 {
            backoff.pause(now);
        } else if is_held() || (naps != 0 && waiters.uses() != uses) {
            return false;
        } else if naps == NAPS.get() {
            // The waiter has stopped, or is gone.
            Turn::update(waiters, |turn| *turn = Turn::default());
            waiters.clear(RESERVED | STARVING);
            return true;
        } else {
            // The waiter may need this CPU. If it is late, too many threads are runnable, and a
            // regular leaves the lock to the other regulars for a while.
            let late = overdue.filter(|_| is_regular).unwrap_or(0) * LATE_NAP.get();
            let others = late.min(u64::from(turn.regulars) * TURN.get());
            (naps, uses) = (naps + 1, waiters.uses());
            let longest = LONGEST_NAP.get();
            let length = others.max(longest >> (3 * (NAPS.get() - naps))).min(longest);
            on_nap();
            sys::nap(Duration::from_nanos(length));
        }
    }
}
