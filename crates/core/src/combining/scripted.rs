//! Combining's policy in a model: it gives whatever answers the test has scripted.

use crate::sys::{self, Script};

pub struct Waiter {
    has_waited: bool,
}

impl Waiter {
    pub fn arrive() -> Self {
        Self { has_waited: false }
    }

    pub fn slot_index(&mut self, _: u32) -> Option<u32> {
        (!self.has_waited && sys::answer(Script::Waiters, 2) == 0).then(|| sys::shard_hint() as u32)
    }

    /// The yields let another thread come by without spending a preemption.
    pub fn wait(&mut self, _: impl FnMut() -> bool) {
        self.has_waited = true;
        if sys::answer(Script::Waiters, 2) == 0 {
            sys::yield_now();
        }
    }

    pub fn run_own(&mut self, function: impl FnOnce()) {
        function();
        if sys::answer(Script::Holders, 2) == 0 {
            sys::yield_now();
        }
    }

    pub fn combines_after(&self, _: u64) -> bool {
        sys::answer(Script::Holders, 2) == 0
    }
}
