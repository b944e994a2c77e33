//! Compare-and-swap, or else sleep on the futex. The word does not say whether anyone sleeps, so
//! every unlock makes a system call.

use core::ffi::CStr;

use super::{Caller, Lock};
use crate::sys::FutexWord;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

const FREE: u32 = 0;
const HELD: u32 = 1;

#[derive(Default)]
pub struct FutexNaive(AtomicU32);

impl Lock for FutexNaive {
    const NAME: &CStr = c"futex-naive";
    const SUMMARY: &CStr = c"sleeps on a futex; every unlock makes a wake call";

    fn lock(&self, caller: &mut Caller) {
        while !self.try_lock() {
            caller.wait(&self.0, HELD);
        }
    }

    fn try_lock(&self) -> bool {
        // Relaxed: a failure enters nothing.
        self.0.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    unsafe fn unlock(&self, caller: &mut Caller) {
        self.0.store(FREE, Release);
        caller.wake_one(self.0.address());
    }
}
