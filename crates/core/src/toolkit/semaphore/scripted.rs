//! The semaphore's policy in a model. All that it can do is add or leave out a try for a permit.

use super::Semaphore;
use crate::sys::{Script, Wait, answer};

#[derive(Debug, Default)]
pub struct Hints;

impl Hints {
    pub fn has_starving_waiter(&self) -> bool {
        answer(Script::Waiters, 2) == 1
    }

    pub fn give_way(&self, _: &Semaphore) -> bool {
        answer(Script::Waiters, 2) == 1
    }

    pub fn spin(&self, semaphore: &Semaphore) -> bool {
        semaphore.try_acquire()
    }
}

#[derive(Default)]
pub struct Starvation(());

impl Starvation {
    pub fn around_sleep(&mut self, _: &Hints, sleep: impl FnOnce() -> Wait) -> Wait {
        sleep()
    }
}
