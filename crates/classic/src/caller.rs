//! How a classic lock spins, sleeps and wakes, so that an experiment can watch it and end it.

#[cfg(loom)]
use loom::hint::spin_loop;

use crate::sys::atomic::AtomicU32;
#[cfg(not(loom))]
use crate::sys::hint::spin_loop;
use crate::sys::{self, ANY_CHANNEL, Address};

/// How many spins pass between calls of `is_over`: tens of microseconds, so the call costs little.
const SPINS_PER_CHECK: u32 = 1024;

/// `extern "C"` stops an unwind, which would leave an `mcs` node linked on a dead stack frame.
extern "C" fn call_without_unwinding(is_over: &&dyn Fn() -> bool) -> bool {
    is_over()
}

/// One thread's counters, which it passes to each lock call. Outside an experiment, use
/// `Caller::default()`.
#[derive(Default)]
pub struct Caller<'a> {
    futex_calls: u64,
    spins: u32,
    is_over: Option<&'a dyn Fn() -> bool>,
}

impl<'a> Caller<'a> {
    /// Spinning asks `is_over` now and then, and from the first yes it yields the CPU instead.
    /// That lets the waiters of a collapsed lock get out quickly. A panic in it aborts.
    pub fn until(is_over: &'a dyn Fn() -> bool) -> Self {
        Self { is_over: Some(is_over), ..Self::default() }
    }

    /// The futex waits and wakes made so far.
    pub fn futex_calls(&self) -> u64 {
        self.futex_calls
    }

    /// One turn of a spin loop.
    #[inline]
    pub(super) fn pause(&mut self) {
        if self.spins < SPINS_PER_CHECK {
            self.spins += 1;
            spin_loop();
        } else if self.is_over.as_ref().is_some_and(|is_over| call_without_unwinding(is_over)) {
            sys::yield_now();
        } else {
            self.spins = 0;
        }
    }

    /// Sleeps if `word` still holds `expected`. It may return for no reason.
    pub(super) fn wait(&mut self, word: &AtomicU32, expected: u32) {
        self.futex_calls += 1;
        sys::wait(word, expected, ANY_CHANNEL, None);
    }

    pub(super) fn wake_one(&mut self, address: Address) {
        self.futex_calls += 1;
        sys::wake(address, 1, ANY_CHANNEL);
    }
}
