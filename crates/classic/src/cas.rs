//! `tas` with compare-and-swap, on a boolean. A failed try leaves the value alone.

use core::ffi::CStr;

use super::{Caller, Lock};
use crate::sys::atomic::AtomicBool;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

#[derive(Default)]
pub struct Cas(AtomicBool);

impl Lock for Cas {
    const NAME: &CStr = c"cas";
    const SUMMARY: &CStr = c"compares and swaps false for true until it succeeds";

    fn lock(&self, caller: &mut Caller) {
        while !self.try_lock() {
            caller.pause();
        }
    }

    fn try_lock(&self) -> bool {
        // Relaxed: a failure enters nothing.
        self.0.compare_exchange(false, true, Acquire, Relaxed).is_ok()
    }

    unsafe fn unlock(&self, _: &mut Caller) {
        self.0.store(false, Release);
    }
}
