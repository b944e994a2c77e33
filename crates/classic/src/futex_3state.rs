//! A futex lock whose word also says whether anyone may be asleep. Without contention it makes no
//! system call. A woken waiter competes with newcomers, and can lose for ever.

use core::ffi::CStr;

use super::{Caller, Lock};
use crate::sys::FutexWord;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

const FREE: u32 = 0;
const HELD: u32 = 1;
/// Held, with possible waiters.
const CONTENDED: u32 = 2;

#[derive(Default)]
pub struct Futex3State(AtomicU32);

impl Lock for Futex3State {
    const NAME: &CStr = c"futex-3state";
    const SUMMARY: &CStr = c"free, held, or held with waiters; unlock wakes only after the last";

    fn lock(&self, caller: &mut Caller) {
        if self.try_lock() {
            return;
        }
        // A waiter cannot know that it was the last, so it takes the lock as contended.
        while self.0.swap(CONTENDED, Acquire) != FREE {
            caller.wait(&self.0, CONTENDED);
        }
    }

    fn try_lock(&self) -> bool {
        // Relaxed: a failure enters nothing.
        self.0.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    unsafe fn unlock(&self, caller: &mut Caller) {
        if self.0.swap(FREE, Release) == CONTENDED {
            caller.wake_one(self.0.address());
        }
    }
}

impl Futex3State {
    pub fn looks_free(&self) -> bool {
        // Relaxed: a hint.
        self.0.load(Relaxed) == FREE
    }
}
