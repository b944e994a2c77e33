//! The mutex's policy in a model: it gives whatever answers the test has scripted.
//!
//! By default a waiter alternates between `Take` and `ParkCovered`, and never volunteers a wake.
//! That tests the protocol hardest: `Park` always marks the lock `CONTENDED`, and so would hide a
//! lost wake.

use super::spinners::Ticket;
use super::{Parts, Step};
use crate::sys::{Script, answer};

fn is_unusual() -> bool {
    answer(Script::MutexChoices, 2) == 1
}

pub fn may_barge(_: Parts<'_>) -> bool {
    !is_unusual()
}

pub struct Waiter<'a> {
    /// Called before each step, so that a test can let other threads run there.
    on_long_wait: &'a mut dyn FnMut(),
    takes: bool,
}

impl<'a> Waiter<'a> {
    pub fn max_spinners() -> u8 {
        if is_unusual() { 0 } else { u8::MAX }
    }

    pub fn arrive(_: Parts<'_>, _: bool, on_long_wait: &'a mut dyn FnMut()) -> Self {
        Self { on_long_wait, takes: false }
    }

    pub fn next(&mut self, _: Ticket) -> Step {
        (self.on_long_wait)();
        let (usual, other) = if self.takes {
            (Step::Take, Step::ParkCovered)
        } else {
            (Step::ParkCovered, Step::Take)
        };
        let step = match answer(Script::MutexSteps, 4) {
            0 => usual,
            1 => other,
            2 => Step::Park,
            _ => Step::Join(Self::max_spinners()),
        };
        self.takes = step != Step::Take;
        step
    }

    pub fn wakes_a_sleeper(&self) -> bool {
        is_unusual()
    }

    pub fn woken(&mut self) {}
    pub fn won(self) {}
    pub fn gave_up(self) {}
}
