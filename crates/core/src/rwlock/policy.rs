//! When a rwlock's readers use slots, and how its waiters wait; docs/internals/rwlock.md has the reasons.
//! Hints, so every access is relaxed. Times are in [`sys::ticks`], about nanoseconds.

use core::mem::{replace, take};
use core::time::Duration;

use crate::mutex::hints::{RESERVED, STARVING};
use crate::mutex::{Waiters, turn};
use crate::policy::settings::*;
use crate::policy::{Backoff, Credit, budget};
use crate::sys;
use crate::sys::hint::atomic::{AtomicU8, AtomicU16, Ordering::Relaxed};

/// The score of a read-mostly lock. At one more, its readers use slots.
const WARM: u8 = if cfg!(soak) { 2 } else { 64 };
/// Reads in slots cannot be counted, so the score starts afresh after this many writes. The soak's
/// own build changes its mind all the time.
const LEASE: u16 = if cfg!(soak) { 8 } else { 256 };
/// Fewer writes than this say too little about their pace.
const FEWEST_WRITES: u16 = 4;
/// glibc's calls have been seen. They cannot close the slots, so none are opened.
const MIXED: u16 = 1 << 15;

#[derive(Debug, Default)]
#[repr(C)]
pub struct Hints {
    /// Its uses are the write locks.
    waiters: Waiters,
    /// `MIXED`, and the low bits of the process whose thread last parked.
    users: AtomicU16,
    /// Reads against writes, among the calls that find the lock in use.
    score: AtomicU8,
    staying_away: Credit,
}

impl Hints {
    /// Whether a starving waiter is due, so that the fast paths must fail.
    #[inline]
    pub fn is_reserved(&self) -> bool {
        self.waiters.has(STARVING)
    }

    #[inline]
    pub fn favours_slots(&self) -> bool {
        self.score.load(Relaxed) > WARM
    }

    /// Slots start only with a read that `raced` another CPU: one CPU gains nothing from them.
    pub fn note_read(&self, raced: bool) {
        let score = self.score.load(Relaxed);
        let may_start = || (raced || cfg!(soak)) && self.users.load(Relaxed) & MIXED == 0;
        if RW_WRITE_COST.is_on() && (score < WARM || (score == WARM && may_start())) {
            self.score.store(score + 1, Relaxed);
        }
    }

    pub fn note_write(&self) {
        if let score @ 1..=WARM = self.score.load(Relaxed) {
            self.score.store(score.saturating_sub(RW_WRITE_COST.get() as u8), Relaxed);
        }
    }

    pub fn note_glibc(&self) {
        self.users.fetch_or(MIXED, Relaxed);
        self.forget_reads();
    }

    pub fn note_sleeper(&self) {
        let users = self.users.load(Relaxed) & MIXED | sys::process_stamp() as u16 & !MIXED;
        self.users.store(users, Relaxed);
    }

    pub fn has_parents_sleepers(&self) -> bool {
        (self.users.load(Relaxed) ^ sys::process_stamp() as u16) & !MIXED != 0
    }

    pub fn forget_reads(&self) {
        self.score.store(0, Relaxed);
    }

    #[inline]
    pub fn count_write(&self) {
        if self.waiters.uses() % LEASE == LEASE - 1 {
            self.forget_reads();
        }
        self.waiters.count_use();
    }

    /// A thread that does nothing but lock does more alone than two do together, so a waiter that
    /// sees one leaves it the lock for a while. Where that has been rare lately, few waiters look.
    fn stay_away_from_a_tight_loop(&self) {
        let period = u64::from(FEWEST_WRITES) * RW_TIGHT.get();
        if period != 0 && self.staying_away.budget(period) == period {
            let before = self.waiters.uses();
            sys::relax(period);
            let is_tight = self.waiters.uses().wrapping_sub(before) >= FEWEST_WRITES;
            self.staying_away.record_warily(is_tight);
            if is_tight {
                self.forget_reads();
                sys::relax(SPIN.get());
            }
        }
    }
}

pub struct Waiter<'a> {
    waiters: &'a Waiters,
    is_timed: bool,
    arrived: u64,
    wakes: u64,
    /// It set `STARVING`, and is to clear it.
    starves: bool,
    /// The bars that it last saw on the free lock, and since when.
    barred: (u64, u64),
    spin: Spin,
}

/// A waiter's time awake, since it arrived or was woken.
struct Spin {
    backoff: Backoff,
    has_spun: bool,
    has_asked: bool,
    /// The lock's writes at the last look, when they last changed, and how long to spin from then.
    writes: u16,
    moved: u64,
    budget: u64,
    /// The fewest readers seen since then, and when.
    fewest: (u64, u64),
}

impl Spin {
    fn start(waiters: &Waiters, now: u64) -> Self {
        Self {
            backoff: Backoff::start(now),
            has_spun: false,
            has_asked: false,
            writes: waiters.uses(),
            moved: now,
            budget: budget(waiters.misses(), SPIN.get()),
            fewest: (u64::MAX, now),
        }
    }
}

impl<'a> Waiter<'a> {
    pub fn arrive(hints: &'a Hints, is_timed: bool) -> Self {
        hints.stay_away_from_a_tight_loop();
        let (waiters, now) = (&hints.waiters, sys::ticks());
        Self {
            waiters,
            is_timed,
            arrived: now,
            wakes: 0,
            starves: false,
            barred: (0, now),
            spin: Spin::start(waiters, now),
        }
    }

    /// For a reader that could join `readers` others, ahead of a spinning writer. It holds back for
    /// as long as they keep leaving. Returns true after a pause, if it should look again.
    pub fn defers(&mut self, readers: u64) -> bool {
        let (now, spin) = (sys::ticks(), &mut self.spin);
        if readers < spin.fewest.0 || self.waiters.uses() != spin.writes {
            spin.fewest = (readers, now);
        }
        // Slots that are closing count as very many readers.
        let is_draining = now.wrapping_sub(spin.fewest.1) < RW_DEFER.get() * readers.min(32);
        if is_draining { self.spins(false) } else { self.give_up_spinning() }
    }

    /// The same for a free lock, which may be `wanted` by a spinning writer or due to a starving
    /// waiter. A thread that has slept goes ahead, since other sleepers may depend on it.
    pub fn stands_back(&mut self, is_wanted: bool, is_held: impl Fn() -> bool) -> bool {
        let is_reserved =
            self.waiters.has(STARVING) && self.wakes == 0 && !self.is_overdue(sys::ticks());
        if self.starves || !(is_wanted || is_reserved) {
            return false;
        }
        (is_wanted && self.spins(false))
            || (is_reserved && !turn::stand_back(self.waiters, is_held, 0, false, &mut || ()))
    }

    /// Whether a writer that finds readers inside sets `WANTED`.
    pub fn asks_readers_to_drain(&self) -> bool {
        RW_RESERVE.is_on() && self.spin.budget != 0
    }

    /// Returns true after a pause, or false if it is time to park. A waiter spins on for as long as
    /// writers come and go, and looks less often each time that one overtakes it. But if it
    /// `has_asked` the others to hold back, it looks often.
    pub fn spins(&mut self, has_asked: bool) -> bool {
        let (now, writes) = (sys::ticks(), self.waiters.uses());
        let is_overtaken = replace(&mut self.spin.writes, writes) != writes;
        if is_overtaken && !self.is_timed && SPIN_ON.is_on() {
            self.spin.moved = now;
        }
        if now.wrapping_sub(self.spin.moved) >= self.spin.budget {
            return self.give_up_spinning();
        }
        if is_overtaken && self.spin.backoff.waited(now) >= RW_PATIENCE.get() {
            self.starve();
        }
        let (spin, is_next) = (&mut self.spin, has_asked || self.starves);
        if is_next && !replace(&mut spin.has_asked, true) {
            spin.backoff = Backoff::start(now);
        }
        spin.has_spun = true;
        if is_overtaken && !is_next {
            sys::relax(spin.backoff.waited(now).min(RW_CROWD_GAP.get()));
        }
        spin.backoff.pause(now);
        true
    }

    fn give_up_spinning(&mut self) -> bool {
        if take(&mut self.spin.has_spun) {
            self.waiters.record_spin(false);
        }
        false
    }

    fn is_overdue(&self, now: u64) -> bool {
        now.wrapping_sub(self.arrived) >= RW_PATIENCE.get()
    }

    fn starve(&mut self) {
        self.starves |= self.waiters.set(RESERVED | STARVING);
    }

    pub fn lost_a_race(&mut self) {
        self.spin.backoff.pause_after_race();
    }

    pub fn prepare_to_sleep(&mut self) {
        if self.wakes >= RW_VAIN_WAKES.get() {
            self.starve();
        }
    }

    pub fn woken(&mut self) {
        (self.wakes, self.spin) = (self.wakes + 1, Spin::start(self.waiters, sys::ticks()));
    }

    /// How long a reader sleeps beside a free lock that has `bars`. `None` once they stand still.
    pub fn time_for_writers(&mut self, bars: u64) -> Option<Duration> {
        let now = sys::ticks();
        if self.barred.0 != bars {
            self.barred = (bars, now);
        }
        let left = RW_BARRED.get().checked_sub(now.wrapping_sub(self.barred.1))?;
        Some(if self.is_timed { self.nap() } else { Duration::from_nanos(left) })
    }

    /// The length of a sleep that nobody may end.
    pub fn nap(&self) -> Duration {
        let share = sys::ticks().wrapping_sub(self.arrived) / GAP_SHARE.get().max(1);
        Duration::from_nanos(share.clamp(SPIN.get(), LONGEST_NAP.get().max(SPIN.get())))
    }

    pub fn won(self) {
        if self.spin.has_spun {
            self.waiters.record_spin(true);
        }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if self.starves {
            self.waiters.clear(RESERVED | STARVING);
        }
    }
}
