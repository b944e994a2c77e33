//! Test-and-set: swap 1 in until 0 comes back. Correct, but unfair, and a waiter spins through its
//! whole time slice when the holder is not running.

use core::ffi::CStr;

use super::{Caller, Lock};
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Release};

#[derive(Default)]
pub struct Tas(AtomicU32);

impl Lock for Tas {
    const NAME: &CStr = c"tas";
    const SUMMARY: &CStr = c"swaps 1 in until 0 comes back";

    fn lock(&self, caller: &mut Caller) {
        while !self.try_lock() {
            caller.pause();
        }
    }

    fn try_lock(&self) -> bool {
        self.0.swap(1, Acquire) == 0
    }

    unsafe fn unlock(&self, _: &mut Caller) {
        #[cfg(not(loom))]
        self.0.store(0, Release);
        // loom does not order a plain store with a waiter's swap, as hardware does.
        #[cfg(loom)]
        self.0.swap(0, Release);
    }
}
