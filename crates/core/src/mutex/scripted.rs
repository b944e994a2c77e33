//! The mutex's policy in a model: it gives whatever answers the test has scripted.
//!
//! Where a script has a 0, a waiter takes and retires in turn, and offers no wake. That leans on the
//! protocol the most: a waiter that parks pays every debt, and would hide a lost one.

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
    pub fn most_spinners() -> u8 {
        if is_unusual() { 0 } else { u8::MAX }
    }

    pub fn arrive(_: Parts<'_>, _: bool, on_long_wait: &'a mut dyn FnMut()) -> Self {
        Self { on_long_wait, takes: false }
    }

    pub fn next(&mut self, _: Ticket) -> Step {
        (self.on_long_wait)();
        let (usual, other) =
            if self.takes { (Step::Take, Step::Retire) } else { (Step::Retire, Step::Take) };
        let step = match answer(Script::MutexSteps, 4) {
            0 => usual,
            1 => other,
            2 => Step::Park,
            _ => Step::Join(Self::most_spinners()),
        };
        self.takes = step != Step::Take;
        step
    }

    pub fn wakes_another(&self) -> bool {
        is_unusual()
    }

    pub fn woken(&mut self) {}
    pub fn won(self) {}
    pub fn gave_up(self) {}
}
