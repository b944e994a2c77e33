//! The mutex's policy: which [`Step`] a waiter takes next. There are four rules.
//!
//! 1. **A few spin, and the rest sleep.** A newcomer joins the queue of spinners, and the spinner
//!    that this pushes out parks. Those at the back poll less often, so the first usually wins.
//! 2. **Spin through one short hold.** If one hold outlasts the spin budget, the spinners park.
//! 3. **Take turns.** Now and then an unlock wakes a sleeper although threads spin, and it joins
//!    the queue. If sleepers still wait too long, newcomers stop barging (`fairness.rs`).
//! 4. **Stay away** while the lock gets more done without this thread (`stay_away.rs`).
//!
//! Times are in [`sys::ticks`], about nanoseconds.

use core::mem::{replace, take};

use super::hints::{RESERVED, STARVING, STAYING_AWAY};
use super::spinners::Ticket;
use super::stay_away::Trial;
use super::{Parts, Step, fairness};
use crate::sys::{self, FutexWord};
use crate::wait::budget;
use crate::wait::settings::*;

/// One thread's wait.
pub struct Waiter<'a> {
    mutex: Parts<'a>,
    on_long_wait: &'a mut dyn FnMut(),
    is_timed: bool,
    /// See `fairness.rs`.
    is_frequent: bool,
    arrived: u64,
    /// Its last step since it arrived or was woken.
    last: Option<Step>,
    /// The last reading of the clock, and the one at which this spin began.
    now: u64,
    spin_began: u64,
    /// When it last saw `acquisitions` change, the value that it saw, and how long it may spin from
    /// then.
    hold_began: u64,
    acquisitions: u16,
    budget: u64,
    /// Its pause after a step that failed.
    backoff: u64,
    has_slept: bool,
    /// How many times it has been woken.
    wakes: u64,
    /// It set `STARVING`, and must clear it.
    starves: bool,
    /// Present while it stays away.
    trial: Option<Trial>,
    /// It stayed away for longer than a spin, which gives it the priority of a woken sleeper.
    stayed_away_long: bool,
}

#[inline]
pub fn may_barge(mutex: Parts<'_>) -> bool {
    fairness::may_barge(mutex.waiters, || mutex.is_locked())
}

fn hold_spin(mutex: Parts<'_>) -> u64 {
    budget(mutex.waiters.failed_spins(), HOLD_SPIN.get())
}

/// How much longer a spinner pauses because of those `ahead` of it.
#[inline]
fn pause_behind(ahead: Option<u8>) -> u64 {
    u64::from(ahead.unwrap_or(0)) * BACKOFF_PER_SPINNER.get()
}

impl<'a> Waiter<'a> {
    pub fn max_spinners() -> u8 {
        MAX_SPINNERS.get() as u8
    }

    /// Begins a wait. First gives way, if an earlier waiter is overdue.
    #[inline]
    pub fn arrive(mutex: Parts<'a>, is_timed: bool, on_long_wait: &'a mut dyn FnMut()) -> Self {
        let mut now = sys::ticks();
        let is_frequent = fairness::is_frequent(now);
        let mut budget = hold_spin(mutex);
        if !may_barge(mutex) {
            let is_held = || mutex.is_locked();
            if !fairness::give_way(mutex.waiters, is_held, budget, is_frequent, on_long_wait) {
                budget = 0;
            }
            now = sys::ticks();
        }
        Self {
            mutex,
            on_long_wait,
            is_timed,
            is_frequent,
            arrived: now,
            last: None,
            now,
            spin_began: now,
            hold_began: now,
            acquisitions: mutex.waiters.acquisitions(),
            budget,
            backoff: 0,
            has_slept: false,
            wakes: 0,
            starves: false,
            trial: None,
            stayed_away_long: false,
        }
    }

    /// Spins until there is a step to take.
    #[inline]
    pub fn next(&mut self, ticket: Ticket) -> Step {
        if self.last.is_none() {
            self.trial = self.trial_to_run();
        }
        let step = self.stay_away(ticket).unwrap_or_else(|| self.spin(ticket));
        let sleeps = |step| matches!(step, Some(Step::ParkCovered | Step::Park));
        if sleeps(Some(step)) && !sleeps(self.last) {
            self.prepare_to_sleep();
        }
        *self.last.insert(step)
    }

    #[inline]
    fn spin(&mut self, ticket: Ticket) -> Step {
        let waiters = self.mutex.waiters;
        let mut pause = self.first_pause(ticket);
        loop {
            sys::relax(pause);
            sys::prefetch_for_write(waiters);
            let (ahead, length) = waiters.spinners.position(ticket);
            let has_priority = self.wakes != 0 || self.starves || self.stayed_away_long;
            let asked_to_stay_away = self.is_frequent && !has_priority && waiters.has(STAYING_AWAY);
            let is_full = length >= Self::max_spinners() || (asked_to_stay_away && length > 0);
            let is_pushed_out = ahead.is_none() && is_full && !has_priority;
            // A thread whose futex wait failed tries to park again. If it took the lock instead, it
            // would stay awake, and the number of running threads would not fall.
            if self.last == Some(Step::ParkCovered) || is_pushed_out {
                let has_time =
                    || sys::ticks().wrapping_sub(self.spin_began) < PARK_RETRY_TIME.get();
                if length > 0 && has_time() {
                    return Step::ParkCovered;
                }
                self.start_spin();
                return Step::Join(Self::max_spinners());
            }
            if !asked_to_stay_away && !self.mutex.is_locked() {
                return Step::Take;
            }

            self.now = sys::ticks();
            if replace(&mut self.acquisitions, waiters.acquisitions()) != self.acquisitions {
                self.hold_began = self.now;
            }
            let is_overtaken = self.hold_began != self.spin_began;
            // One hold has outlasted the budget. The spin counts as failed only if the lock never
            // changed hands.
            if self.now.wrapping_sub(self.hold_began) >= self.budget {
                if take(&mut self.budget) != 0 {
                    waiters.record_spin(is_overtaken);
                }
                return Step::Park;
            }
            let spun = self.now.wrapping_sub(self.spin_began);
            if spun >= STARVATION_TIME.get() && !self.starves {
                (self.on_long_wait)();
                if asked_to_stay_away { waiters.clear(STAYING_AWAY) } else { self.starve() }
            }
            let share = spun.checked_div(BACKOFF_DIVISOR.get()).unwrap_or(0);
            let backoff = if self.starves { 0 } else { self.backoff.max(share) };
            pause = (backoff + pause_behind(ahead)).min(MAX_BACKOFF.get());
        }
    }

    /// The pause before the first poll: by position for a newcomer, and doubling after a failed
    /// step.
    #[inline]
    fn first_pause(&mut self, ticket: Ticket) -> u64 {
        let waiters = self.mutex.waiters;
        match self.last {
            None if self.wakes == 0 => return pause_behind(waiters.spinners.position(ticket).0),
            Some(Step::Take) => {}
            // In a tight loop the word changes so fast that futex waits keep failing, so back off.
            Some(Step::ParkCovered) if waiters.has(STAYING_AWAY) => {}
            _ => return 0,
        }
        self.backoff = (2 * self.backoff).max(BACKOFF_AFTER_RACE.get()).min(MAX_BACKOFF.get());
        self.backoff
    }

    /// Whether to stay away. One waiter does so at a time, but a woken thread takes over from it.
    #[inline]
    fn trial_to_run(&self) -> Option<Trial> {
        let waiters = self.mutex.waiters;
        let ruled_out_by = if self.wakes == 0 { STARVING | STAYING_AWAY } else { STARVING };
        let may =
            self.is_frequent && !self.is_timed && self.budget != 0 && !waiters.has(ruled_out_by);
        may.then(|| Trial::of(waiters, self.now)).flatten()
    }

    /// Stays away for as long as the trial lasts. Returns a step to take, or `None` when it is time
    /// to spin.
    #[inline]
    fn stay_away(&mut self, ticket: Ticket) -> Option<Step> {
        let waiters = self.mutex.waiters;
        let step = loop {
            let trial = self.trial.as_mut()?;
            // Cut the queue to this thread alone. It then has any pending wake, and the other
            // spinners park.
            match (self.last, waiters.spinners.position(ticket)) {
                (Some(_), (Some(0), 1)) => {}
                (Some(_), (None, 1..)) if self.wakes == 0 => break Some(Step::ParkCovered),
                _ => return Some(Step::Join(1)),
            }
            waiters.set(STAYING_AWAY);
            let goes_on = trial.sample(waiters) && !waiters.has(STARVING);
            let away = sys::ticks().wrapping_sub(self.spin_began);
            if away >= SPIN.get() {
                (self.on_long_wait)();
                self.stayed_away_long = true;
            }
            if !goes_on {
                break None;
            }
            if away >= MAX_STAY_AWAY.get() {
                self.starve();
                break None;
            }
        };
        waiters.clear(STAYING_AWAY);
        self.trial = None;
        self.start_spin();
        step
    }

    fn starve(&mut self) {
        self.starves |= self.mutex.waiters.set(RESERVED | STARVING);
    }

    #[inline]
    fn stop_starving(&mut self) {
        if take(&mut self.starves) {
            self.mutex.waiters.clear(STARVING);
        }
    }

    fn start_spin(&mut self) {
        self.now = sys::ticks();
        (self.spin_began, self.hold_began) = (self.now, self.now);
        (self.acquisitions, self.backoff) = (self.mutex.waiters.acquisitions(), 0);
    }

    fn prepare_to_sleep(&mut self) {
        (self.on_long_wait)();
        // Each sleep starts at the back of the kernel's queue. A starving waiter keeps newcomers
        // from barging, so that it goes through that queue only once more.
        let can_wait_longer =
            self.is_frequent && self.now.wrapping_sub(self.arrived) < FAIRNESS_PERIOD.get();
        if self.wakes >= STARVATION_WAKES.get() && !can_wait_longer {
            self.starve()
        } else {
            self.stop_starving()
        }
        let is_counted = replace(&mut self.has_slept, true);
        fairness::add_sleeper(self.mutex.waiters, self.is_frequent, is_counted, self.now);
    }

    /// Whether this thread's unlock should wake a sleeper although others spin. It should if the
    /// spin crossed a multiple of `ROTATION_PERIOD` on the clock, which spaces such wakes out with
    /// no shared state.
    #[inline]
    pub fn wakes_a_sleeper(&self) -> bool {
        let has_crossed = self.spin_began ^ self.now >= ROTATION_PERIOD.get();
        (has_crossed || self.stayed_away_long) && self.mutex.waiters.spinners.has_pending_wake()
    }

    pub fn woken(&mut self) {
        // With one wake for each unlock, many sleepers would get the lock only as fast as threads
        // can wake up, so wake another now. Frequent waiters need not: they come back, and keep the
        // lock busy.
        let Parts { word, waiters } = self.mutex;
        let is_idle = !self.mutex.is_locked() && waiters.spinners.length() <= 1;
        if is_idle
            && !self.is_frequent
            && CHAIN_WAKE_SLEEPERS.is_on()
            && fairness::sleepers(waiters) >= CHAIN_WAKE_SLEEPERS.get()
        {
            super::wake_one(word.address());
        }
        self.start_spin();
        self.budget = hold_spin(self.mutex);
        (self.wakes, self.last) = (self.wakes + 1, None);
    }

    #[inline]
    pub fn won(self) {
        if self.budget != 0 && self.now != self.spin_began {
            self.mutex.waiters.record_spin(true);
        }
        fairness::record_wait(self.now);
        let is_served = self.wakes != 0;
        self.leave(is_served);
    }

    pub fn gave_up(self) {
        self.leave(false);
    }

    #[inline]
    fn leave(mut self, is_served: bool) {
        self.stop_starving();
        if self.has_slept {
            fairness::remove_sleeper(self.mutex.waiters, self.is_frequent, is_served, self.now);
        }
    }
}
