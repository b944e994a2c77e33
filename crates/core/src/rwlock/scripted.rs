//! The rwlock's policy in a model. Readers always favour slots, and the test's script gives the
//! waiters' answers. Nobody spins or gives way, since that only reads the state again.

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

    pub fn has_inherited_sleepers(&self) -> bool {
        false
    }

    pub fn record_sleeper(&self) {}
    pub fn record_read(&self, _: bool) {}
    pub fn record_write(&self) {}
    pub fn record_glibc_call(&self) {}
    pub fn reset_score(&self) {}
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

    pub fn lets_readers_drain(&mut self, _: u64) -> bool {
        false
    }

    pub fn leaves_free_lock(&mut self, _: bool, _: impl Fn() -> bool) -> bool {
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
