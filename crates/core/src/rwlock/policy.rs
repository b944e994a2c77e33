//! The rwlock's policy: when readers use slots, and when a waiter spins, gives way or parks. These
//! are hints, so every access is relaxed. Times are in [`sys::ticks`], about nanoseconds.

use core::mem::{replace, take};
use core::time::Duration;

use crate::mutex::hints::{RESERVED, STARVING};
use crate::mutex::{Waiters, fairness};
use crate::sys;
use crate::sys::hint::atomic::{AtomicU8, AtomicU16, Ordering::Relaxed};
use crate::wait::settings::*;
use crate::wait::{Backoff, SpinHistory, budget};

/// glibc's calls have been seen. They cannot close the slots, so none are opened.
const GLIBC_SEEN: u16 = 1 << 15;

#[derive(Debug, Default)]
#[repr(C)]
pub struct Hints {
    /// The mutex's hints, reused. Only write locks count as acquisitions.
    waiters: Waiters,
    /// `GLIBC_SEEN`, and the low bits of the stamp of the process whose thread last parked.
    process: AtomicU16,
    /// Rises with reads and falls with writes, among the calls that find the lock in use.
    score: AtomicU8,
    /// How often waiters have lately checked for a tight loop and found none.
    staying_away: SpinHistory,
}

impl Hints {
    /// Whether a waiter is starving, so that the fast paths must fail.
    #[inline]
    pub fn is_reserved(&self) -> bool {
        self.waiters.has(STARVING)
    }

    #[inline]
    pub fn favours_slots(&self) -> bool {
        self.score.load(Relaxed) > RW_SLOTS_SCORE.get() as u8
    }

    /// Raises the score. Only a read that `raced` another CPU takes it over the threshold, because
    /// on one CPU slots gain nothing.
    pub fn record_read(&self, raced: bool) {
        let (score, threshold) = (self.score.load(Relaxed), RW_SLOTS_SCORE.get() as u8);
        let may_start = || (raced || cfg!(soak)) && self.process.load(Relaxed) & GLIBC_SEEN == 0;
        if RW_WRITE_COST.is_on() && (score < threshold || (score == threshold && may_start())) {
            self.score.store(score + 1, Relaxed);
        }
    }

    pub fn record_write(&self) {
        let score = self.score.load(Relaxed);
        if score != 0 && score <= RW_SLOTS_SCORE.get() as u8 {
            self.score.store(score.saturating_sub(RW_WRITE_COST.get() as u8), Relaxed);
        }
    }

    pub fn record_glibc_call(&self) {
        self.process.fetch_or(GLIBC_SEEN, Relaxed);
        self.reset_score();
    }

    pub fn record_sleeper(&self) {
        let process =
            self.process.load(Relaxed) & GLIBC_SEEN | sys::process_stamp() as u16 & !GLIBC_SEEN;
        self.process.store(process, Relaxed);
    }

    pub fn has_inherited_sleepers(&self) -> bool {
        (self.process.load(Relaxed) ^ sys::process_stamp() as u16) & !GLIBC_SEEN != 0
    }

    pub fn reset_score(&self) {
        self.score.store(0, Relaxed);
    }

    #[inline]
    pub fn count_write(&self) {
        let period = RW_SCORE_WRITES.get() as u16;
        if self.waiters.acquisitions() % period == period - 1 {
            self.reset_score();
        }
        self.waiters.count_acquisition();
    }

    /// Pauses for a whole spin if another thread is write-locking in a tight loop, since it gets
    /// more done alone than two threads would. The check takes time too, so it is mostly skipped
    /// where it has failed lately.
    fn stay_away_from_a_tight_loop(&self) {
        let period = MIN_RATE_COUNT.get() * RW_TIGHT_LOOP.get();
        if period != 0 && self.staying_away.budget(period) == period {
            let before = self.waiters.acquisitions();
            sys::relax(period);
            let is_tight =
                self.waiters.acquisitions().wrapping_sub(before) >= MIN_RATE_COUNT.get() as u16;
            self.staying_away.record_cautiously(is_tight);
            if is_tight {
                self.reset_score();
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
    /// It set `STARVING`, and must clear it.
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
    /// The count of writes at the last poll, when it last changed, and how long to spin from then.
    writes: u16,
    last_progress: u64,
    budget: u64,
    /// The fewest readers seen since then, and when.
    fewest_readers: (u64, u64),
}

impl Spin {
    fn start(waiters: &Waiters, now: u64) -> Self {
        Self {
            backoff: Backoff::start(now),
            has_spun: false,
            has_asked: false,
            writes: waiters.acquisitions(),
            last_progress: now,
            budget: budget(waiters.failed_spins(), SPIN.get()),
            fewest_readers: (u64::MAX, now),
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

    /// Whether a reader that could join `readers` others holds back for a spinning writer. It does
    /// while their number keeps falling. If that stops, it enters, because it may hold one of those
    /// read locks itself. Returns true after a pause.
    pub fn lets_readers_drain(&mut self, readers: u64) -> bool {
        let (now, spin) = (sys::ticks(), &mut self.spin);
        if readers < spin.fewest_readers.0 || self.waiters.acquisitions() != spin.writes {
            spin.fewest_readers = (readers, now);
        }
        // Slots that are closing count as very many readers.
        let is_draining = now.wrapping_sub(spin.fewest_readers.1)
            < RW_DEFER.get() * readers.min(RW_DEFER_READERS.get());
        if is_draining { self.spins(false) } else { self.give_up_spinning() }
    }

    /// Whether to leave a free lock to a spinning writer (`is_wanted`) or to a starving waiter.
    /// Returns true after a pause. A thread that has been woken does not give way to a starving
    /// one, since other sleepers may depend on it.
    pub fn leaves_free_lock(&mut self, is_wanted: bool, is_held: impl Fn() -> bool) -> bool {
        let is_reserved =
            self.waiters.has(STARVING) && self.wakes == 0 && !self.is_overdue(sys::ticks());
        if self.starves || !(is_wanted || is_reserved) {
            return false;
        }
        (is_wanted && self.spins(false))
            || (is_reserved && !fairness::give_way(self.waiters, is_held, 0, false, &mut || ()))
    }

    /// Whether a writer that finds readers inside sets `WANTED`.
    pub fn asks_readers_to_drain(&self) -> bool {
        RW_RESERVE.is_on() && self.spin.budget != 0
    }

    /// Returns true after a pause, or false if it is time to park. A waiter keeps spinning while
    /// writers come and go, and polls less often each time that one overtakes it. But a writer that
    /// `has_asked` the others to hold back polls often.
    pub fn spins(&mut self, has_asked: bool) -> bool {
        let (now, writes) = (sys::ticks(), self.waiters.acquisitions());
        let is_overtaken = replace(&mut self.spin.writes, writes) != writes;
        if is_overtaken && !self.is_timed && RW_EXTEND_SPIN.is_on() {
            self.spin.last_progress = now;
        }
        if now.wrapping_sub(self.spin.last_progress) >= self.spin.budget {
            return self.give_up_spinning();
        }
        if is_overtaken && self.spin.backoff.waited(now) >= RW_STARVATION_TIME.get() {
            self.starve();
        }
        let (spin, is_next) = (&mut self.spin, has_asked || self.starves);
        if is_next && !replace(&mut spin.has_asked, true) {
            spin.backoff = Backoff::start(now);
        }
        spin.has_spun = true;
        if is_overtaken && !is_next {
            sys::relax(spin.backoff.waited(now).min(RW_MAX_BACKOFF.get()));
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
        now.wrapping_sub(self.arrived) >= RW_STARVATION_TIME.get()
    }

    fn starve(&mut self) {
        self.starves |= self.waiters.set(RESERVED | STARVING);
    }

    pub fn lost_a_race(&mut self) {
        self.spin.backoff.pause_after_race();
    }

    pub fn prepare_to_sleep(&mut self) {
        if self.wakes >= RW_STARVATION_WAKES.get() {
            self.starve();
        }
    }

    pub fn woken(&mut self) {
        (self.wakes, self.spin) = (self.wakes + 1, Spin::start(self.waiters, sys::ticks()));
    }

    /// How long a reader sleeps while the lock is free but has `bars`. `None` once the bars have
    /// not changed for [`RW_BAR_TIMEOUT`].
    pub fn time_for_writers(&mut self, bars: u64) -> Option<Duration> {
        let now = sys::ticks();
        if self.barred.0 != bars {
            self.barred = (bars, now);
        }
        let left = RW_BAR_TIMEOUT.get().checked_sub(now.wrapping_sub(self.barred.1))?;
        Some(if self.is_timed { self.nap() } else { Duration::from_nanos(left) })
    }

    /// How long to sleep when no wake may come.
    pub fn nap(&self) -> Duration {
        let share = sys::ticks().wrapping_sub(self.arrived) / BACKOFF_DIVISOR.get().max(1);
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
