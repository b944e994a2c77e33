//! One thread's wait for a mutex, by four rules.
//!
//! 1. **A few spin, and the rest sleep.** A newcomer joins the line of spinners, and whoever that
//!    pushes out retires. Those at the back look less often, so the first usually wins.
//! 2. **Spin through one short hold.** A hold that outlasts the budget parks its spinners.
//! 3. **Take turns.** Now and then a spinner's unlock wakes a sleeper, who takes a place in the line.
//!    Where that is not enough, newcomers stand back (`turn.rs`).
//! 4. **Stay away** while the lock does more without this thread (`stay_away.rs`).
//!
//! Times are in [`sys::ticks`], about nanoseconds.

use core::mem::{replace, take};

use super::hints::{RESERVED, STARVING, STAYING_AWAY};
use super::spinners::Ticket;
use super::stay_away::Trial;
use super::{Parts, Step, turn};
use crate::policy::budget;
use crate::policy::settings::*;
use crate::sys::{self, FutexWord};

pub struct Waiter<'a> {
    mutex: Parts<'a>,
    on_long_wait: &'a mut dyn FnMut(),
    is_timed: bool,
    is_regular: bool,
    arrived: u64,
    /// Its last step since it arrived or was woken.
    last: Option<Step>,
    /// The last reading of the clock, and the one at which this spin began.
    now: u64,
    spin_began: u64,
    /// When it saw the count of uses change to `uses`, and how long it may spin after that.
    hold_began: u64,
    uses: u16,
    budget: u64,
    /// Its pause after a step that failed.
    gap: u64,
    has_slept: bool,
    wakes: u64,
    /// It set `STARVING`, and is to clear it.
    starves: bool,
    trial: Option<Trial>,
    has_stayed_away: bool,
}

#[inline]
pub fn may_barge(mutex: Parts<'_>) -> bool {
    turn::may_barge(mutex.waiters, || mutex.is_locked())
}

fn hold_spin(mutex: Parts<'_>) -> u64 {
    budget(mutex.waiters.misses(), HOLD_SPIN.get())
}

impl<'a> Waiter<'a> {
    pub fn most_spinners() -> u8 {
        SPINNERS.get() as u8
    }

    /// Stands back first, if another waiter is due.
    #[inline]
    pub fn arrive(mutex: Parts<'a>, is_timed: bool, on_long_wait: &'a mut dyn FnMut()) -> Self {
        let mut now = sys::ticks();
        let is_regular = turn::is_regular(now);
        let mut budget = hold_spin(mutex);
        if !may_barge(mutex) {
            let is_held = || mutex.is_locked();
            if !turn::stand_back(mutex.waiters, is_held, budget, is_regular, on_long_wait) {
                budget = 0;
            }
            now = sys::ticks();
        }
        Self {
            mutex,
            on_long_wait,
            is_timed,
            is_regular,
            arrived: now,
            last: None,
            now,
            spin_began: now,
            hold_began: now,
            uses: mutex.waiters.uses(),
            budget,
            gap: 0,
            has_slept: false,
            wakes: 0,
            starves: false,
            trial: None,
            has_stayed_away: false,
        }
    }

    /// Spins until there is a step to take.
    #[inline]
    pub fn next(&mut self, ticket: Ticket) -> Step {
        if self.last.is_none() {
            self.trial = self.trial_to_run();
        }
        let step = self.stay_away(ticket).unwrap_or_else(|| self.spin(ticket));
        let sleeps = |step| matches!(step, Some(Step::Retire | Step::Park));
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
            let (ahead, length) = waiters.spinners.place(ticket);
            let has_priority = self.wakes != 0 || self.starves || self.has_stayed_away;
            let keeps_off = self.is_regular && !has_priority && waiters.has(STAYING_AWAY);
            let is_crowded = length >= Self::most_spinners() || (keeps_off && length > 0);
            // A thread that failed to fall asleep tries again: if it took the lock, it would stay.
            if self.last == Some(Step::Retire) || (ahead.is_none() && is_crowded && !has_priority) {
                if length > 0 && sys::ticks().wrapping_sub(self.spin_began) < RETIRE.get() {
                    return Step::Retire;
                }
                self.start_spin();
                return Step::Join(Self::most_spinners());
            }
            if !keeps_off && !self.mutex.is_locked() {
                return Step::Take;
            }

            self.now = sys::ticks();
            if replace(&mut self.uses, waiters.uses()) != self.uses {
                self.hold_began = self.now;
            }
            let is_overtaken = self.hold_began != self.spin_began;
            if self.now.wrapping_sub(self.hold_began) >= self.budget {
                if take(&mut self.budget) != 0 {
                    waiters.record_spin(is_overtaken);
                }
                return Step::Park;
            }
            let spun = self.now.wrapping_sub(self.spin_began);
            if spun >= PATIENCE.get() && !self.starves {
                (self.on_long_wait)();
                if keeps_off { waiters.clear(STAYING_AWAY) } else { self.starve() }
            }
            let share = spun.checked_div(GAP_SHARE.get()).unwrap_or(0);
            let gap = if self.starves { 0 } else { self.gap.max(share) };
            pause = (gap + u64::from(ahead.unwrap_or(0)) * LINE_GAP.get()).min(LONGEST_GAP.get());
        }
    }

    #[inline]
    fn first_pause(&mut self, ticket: Ticket) -> u64 {
        let waiters = self.mutex.waiters;
        match self.last {
            None if self.wakes == 0 => {
                return u64::from(waiters.spinners.place(ticket).0.unwrap_or(0)) * LINE_GAP.get();
            }
            Some(Step::Take) => {}
            // The word of a lock in a tight loop changes too fast to sleep on.
            Some(Step::Retire) if waiters.has(STAYING_AWAY) => {}
            _ => return 0,
        }
        self.gap = (2 * self.gap).max(RACED_GAP.get()).min(LONGEST_GAP.get());
        self.gap
    }

    /// A thread that was woken relieves the one that is staying away.
    #[inline]
    fn trial_to_run(&self) -> Option<Trial> {
        let waiters = self.mutex.waiters;
        let bars = if self.wakes == 0 { STARVING | STAYING_AWAY } else { STARVING };
        let may = self.is_regular && !self.is_timed && self.budget != 0 && !waiters.has(bars);
        may.then(|| Trial::of(waiters, self.now)).flatten()
    }

    /// Returns `None` when it is time to spin.
    #[inline]
    fn stay_away(&mut self, ticket: Ticket) -> Option<Step> {
        let waiters = self.mutex.waiters;
        let step = loop {
            let trial = self.trial.as_mut()?;
            // Alone in the line, this thread answers for the sleepers, and the others retire.
            match (self.last, waiters.spinners.place(ticket)) {
                (Some(_), (Some(0), 1)) => {}
                (Some(_), (None, 1..)) if self.wakes == 0 => break Some(Step::Retire),
                _ => return Some(Step::Join(1)),
            }
            waiters.set(STAYING_AWAY);
            let goes_on = trial.watch(waiters) && !waiters.has(STARVING);
            let away = sys::ticks().wrapping_sub(self.spin_began);
            if away >= SPIN.get() {
                (self.on_long_wait)();
                self.has_stayed_away = true;
            }
            if !goes_on {
                break None;
            }
            if away >= AWAY.get() {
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
        (self.uses, self.gap) = (self.mutex.waiters.uses(), 0);
    }

    fn prepare_to_sleep(&mut self) {
        (self.on_long_wait)();
        // Each sleep starts at the back of the kernel's queue. Starving, it waits through it once.
        let is_patient = self.is_regular && self.now.wrapping_sub(self.arrived) < ROUND.get();
        if self.wakes >= VAIN_WAKES.get() && !is_patient {
            self.starve()
        } else {
            self.stop_starving()
        }
        let is_counted = replace(&mut self.has_slept, true);
        turn::add_sleeper(self.mutex.waiters, self.is_regular, is_counted, self.now);
    }

    /// Whether this thread's unlock is to wake a sleeper, although others spin. The spins that
    /// cross a round number on the clock do, which spaces the wakes with no shared state.
    #[inline]
    pub fn wakes_another(&self) -> bool {
        let has_crossed = self.spin_began ^ self.now >= ROTATION.get();
        (has_crossed || self.has_stayed_away) && self.mutex.waiters.spinners.owe_a_wake()
    }

    pub fn woken(&mut self) {
        // One wake for each unlock would serve a backlog no faster than threads can wake.
        // Regulars come back, and keep it busy themselves.
        let Parts { word, waiters } = self.mutex;
        let is_idle = !self.mutex.is_locked() && waiters.spinners.length() <= 1;
        if is_idle
            && !self.is_regular
            && BACKLOG.is_on()
            && turn::sleepers(waiters) >= BACKLOG.get()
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
        turn::note_wait(self.now);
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
            turn::remove_sleeper(self.mutex.waiters, self.is_regular, is_served, self.now);
        }
    }
}
