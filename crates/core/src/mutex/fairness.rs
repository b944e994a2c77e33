//! Fairness, for the mutex and also for starving waiters of the rwlock and the semaphore.
//!
//! A running thread may *barge*: take a free lock ahead of the sleepers. That is what makes a lock
//! fast. A *turn* is how long barging may go on without any sleeper getting the lock. When the turn
//! is over, or a waiter has set `STARVING`, newcomers *give way*: they leave the lock free for the
//! overdue waiter, and take it only if that waiter never comes.
//!
//! A waiter is *frequent* if it contended for a lock a moment ago, and otherwise *occasional*.
//! Turns are shorter while an occasional waiter sleeps: it wants the lock only once, so serving it
//! early costs little.
//!
//! These are hints, so every access is relaxed.

use core::time::Duration;

use super::Waiters;
use super::hints::{RESERVED, STARVING};
use crate::sys;
use crate::sys::hint::atomic::{AtomicU64, Ordering::Relaxed};
use crate::wait::settings::*;
use crate::wait::{Backoff, SideEntry};

#[repr(align(64))]
struct Until(AtomicU64);

/// The time until which this thread counts as frequent. It is in a table indexed by thread id,
/// because the core has no thread-locals.
fn frequent_until() -> &'static AtomicU64 {
    static TABLE: [Until; 1024] = [const { Until(AtomicU64::new(0)) }; 1024];
    &TABLE[sys::thread_id() as usize % TABLE.len()].0
}

pub fn is_frequent(now: u64) -> bool {
    now < frequent_until().load(Relaxed)
}

/// Makes this thread count as frequent for a while.
pub fn record_wait(now: u64) {
    frequent_until().store(now + FREQUENT_AFTER_WAIT.get(), Relaxed);
}

/// The current turn, and the lock's sleepers of each kind. A sleeper is counted until its wait
/// ends. It is packed into [`SideEntry::turn`].
#[derive(Clone, Copy, Default)]
struct Turn {
    /// When the turn ends, in units of 1,024 ticks, so that 32 bits last for over an hour.
    end: u32,
    occasional: u8,
    frequent: u8,
}

impl Turn {
    /// An entry that another lock wrote reads as no sleepers. Then only `STARVING` bounds a wait.
    fn read(word: u64, waiters: &Waiters) -> Self {
        let [occasional, frequent, ..] = word.to_le_bytes();
        let turn = Self { end: (word >> 32) as u32, occasional, frequent };
        if (word >> 16) as u16 == SideEntry::tag(waiters) { turn } else { Self::default() }
    }

    fn of(waiters: &Waiters) -> Self {
        Self::read(SideEntry::of(waiters).turn.load(Relaxed), waiters)
    }

    fn update(waiters: &Waiters, change: impl Fn(&mut Self)) {
        _ = SideEntry::of(waiters).turn.fetch_update(Relaxed, Relaxed, |word| {
            let mut turn = Self::read(word, waiters);
            change(&mut turn);
            let counts = u64::from(u16::from_le_bytes([turn.occasional, turn.frequent]));
            Some(u64::from(turn.end) << 32 | u64::from(SideEntry::tag(waiters)) << 16 | counts)
        });
    }

    fn count(&mut self, is_frequent: bool) -> &mut u8 {
        if is_frequent { &mut self.frequent } else { &mut self.occasional }
    }

    fn is_empty(self) -> bool {
        self.occasional == 0 && self.frequent == 0
    }

    fn begin(&mut self, now: u64) {
        let share = (FAIRNESS_PERIOD.get() / u64::from(self.frequent.max(1))).max(MIN_TURN.get());
        let length = if self.occasional == 0 { share } else { OCCASIONAL_TURN.get() };
        self.end = ((now + length) >> 10) as u32;
    }

    /// How long ago the turn ended. `None` if it has not, or if nobody sleeps.
    fn overdue(self, now: u64) -> Option<u64> {
        let late = ((now >> 10) as u32).wrapping_sub(self.end).cast_signed();
        u64::try_from(late).ok().filter(|_| !self.is_empty()).map(|late| late << 10)
    }
}

/// Counts a waiter that is about to sleep, unless it `is_counted` from an earlier sleep. That may
/// shorten the current turn, but never extends it.
pub fn add_sleeper(waiters: &Waiters, is_frequent: bool, is_counted: bool, now: u64) {
    Turn::update(waiters, |turn| {
        let before = *turn;
        let count = turn.count(is_frequent);
        *count = count.saturating_add(u8::from(!is_counted)).max(1);
        turn.begin(now);
        if !before.is_empty() && before.end.wrapping_sub(turn.end).cast_signed() < 0 {
            turn.end = before.end;
        }
    });
    waiters.set(RESERVED);
}

/// Uncounts a waiter that has slept. If it `is_served`, by a wake and then the lock, the next turn
/// begins.
pub fn remove_sleeper(waiters: &Waiters, is_frequent: bool, is_served: bool, now: u64) {
    Turn::update(waiters, |turn| {
        *turn.count(is_frequent) = turn.count(is_frequent).saturating_sub(1);
        if is_served {
            turn.begin(now);
        }
    });
}

pub fn sleepers(waiters: &Waiters) -> u64 {
    let turn = Turn::of(waiters);
    u64::from(turn.occasional) + u64::from(turn.frequent)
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
    // While spins succeed the holds are short, so most calls can skip reading the clock.
    if waiters.failed_spins() == 0
        && u64::from(waiters.acquisitions()) % BARGES_PER_CLOCK_READ.get() != 0
    {
        return true;
    }
    let (turn, now) = (Turn::of(waiters), sys::ticks());
    if turn.is_empty() {
        waiters.unreserve();
        return true;
    }
    let is_turn_over = turn.overdue(now).is_some();
    if !is_turn_over && !is_held() {
        frequent_until().store(now + FREQUENT_AFTER_BARGING.get(), Relaxed);
    }
    !is_turn_over
}

/// Leaves the lock to an overdue waiter: spins for up to `budget`, and then naps up to [`MAX_NAPS`]
/// times. Returns true once no waiter is overdue, or false if one still is but the lock is in use,
/// so that the caller should park.
#[cold]
pub fn give_way(
    waiters: &Waiters,
    is_held: impl Fn() -> bool,
    budget: u64,
    is_frequent: bool,
    on_nap: &mut dyn FnMut(),
) -> bool {
    let mut backoff = Backoff::start(sys::ticks());
    let (mut naps, mut acquisitions) = (0, 0);
    loop {
        let (turn, now) = (Turn::of(waiters), sys::ticks());
        let overdue = turn.overdue(now);
        if overdue.is_none() && !waiters.has(STARVING) {
            return true;
        } else if backoff.waited(now) < budget && waiters.spinners.length() != 0 {
            backoff.pause(now);
        } else if is_held() || (naps != 0 && waiters.acquisitions() != acquisitions) {
            return false;
        } else if naps == MAX_NAPS.get() {
            // The overdue waiter is stopped or gone, so forget it.
            Turn::update(waiters, |turn| *turn = Turn::default());
            waiters.clear(RESERVED | STARVING);
            return true;
        } else {
            // Nap, since the overdue waiter may need this CPU. If it is very late, too many threads
            // are runnable, so a frequent waiter naps for longer: up to one turn for each frequent
            // sleeper.
            let late = overdue.filter(|_| is_frequent).unwrap_or(0) * LATE_NAP_FACTOR.get();
            let others = late.min(u64::from(turn.frequent) * MIN_TURN.get());
            (naps, acquisitions) = (naps + 1, waiters.acquisitions());
            let longest = LONGEST_NAP.get();
            let length = others.max(longest >> (3 * (MAX_NAPS.get() - naps))).min(longest);
            on_nap();
            sys::nap(Duration::from_nanos(length));
        }
    }
}
