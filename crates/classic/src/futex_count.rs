//! The top bit is the lock, and the bits below count its waiters, as in glibc's older mutex.
//! Unlock wakes exactly when someone waits, though that waiter may be awake already.

use core::ffi::CStr;

use super::{Caller, Lock};
use crate::sys::FutexWord;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

const HELD: u32 = 1 << 31;

#[derive(Default)]
pub struct FutexCount(AtomicU32);

impl Lock for FutexCount {
    const NAME: &CStr = c"futex-count";
    const SUMMARY: &CStr = c"the top bit is the lock, and the bits below count the waiters";

    fn lock(&self, caller: &mut Caller) {
        if self.try_lock() {
            return;
        }
        // Relaxed, all three: the count publishes nothing, and the kernel checks the word again.
        self.0.fetch_add(1, Relaxed);
        while !self.try_lock() {
            let word = self.0.load(Relaxed);
            if word & HELD != 0 {
                caller.wait(&self.0, word);
            }
        }
        self.0.fetch_sub(1, Relaxed);
    }

    fn try_lock(&self) -> bool {
        self.0.fetch_or(HELD, Acquire) & HELD == 0
    }

    unsafe fn unlock(&self, caller: &mut Caller) {
        if self.0.fetch_sub(HELD, Release) != HELD {
            caller.wake_one(self.0.address());
        }
    }
}
