//! The rwlock's policy in a model. Readers always favour slots, and the tests' script gives the
//! waiters' answers. Nobody spins, defers or stands back, which only repeats a look.

use core::time::Duration;

use crate::sys::{Script, answer};

#[derive(Debug, Default)]
pub struct Hints {}

impl Hints {
    pub fn is_reserved(&self) -> bool {
        false
    }

    pub fn favours_slots(&self) -> bool {
        true
    }

    pub fn has_parents_sleepers(&self) -> bool {
        false
    }

    pub fn note_sleeper(&self) {}
    pub fn note_read(&self, _: bool) {}
    pub fn note_write(&self) {}
    pub fn note_glibc(&self) {}
    pub fn forget_reads(&self) {}
    pub fn count_write(&self) {}
}

pub struct Waiter;

impl Waiter {
    pub fn arrive(_: &Hints, _: bool) -> Self {
        Self
    }

    pub fn asks_readers_to_drain(&self) -> bool {
        answer(Script::Waiters, 2) == 1
    }

    pub fn time_for_writers(&mut self, _: u64) -> Option<Duration> {
        (answer(Script::Waiters, 2) == 1).then_some(Duration::ZERO)
    }

    pub fn nap(&self) -> Duration {
        Duration::ZERO
    }

    pub fn defers(&mut self, _: u64) -> bool {
        false
    }

    pub fn stands_back(&mut self, _: bool, _: impl Fn() -> bool) -> bool {
        false
    }

    pub fn spins(&mut self, _: bool) -> bool {
        false
    }

    pub fn lost_a_race(&mut self) {}
    pub fn prepare_to_sleep(&mut self) {}
    pub fn woken(&mut self) {}
    pub fn won(self) {}
}
