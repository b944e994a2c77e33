//! Wait until a flag reads false, then set it. **Broken:** two threads can both read false before
//! either has set it. No memory ordering can join two steps into one.

use core::ffi::CStr;

use super::{Caller, Lock};
use crate::sys::atomic::AtomicBool;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

#[derive(Default)]
pub struct Flag(AtomicBool);

impl Lock for Flag {
    const NAME: &CStr = c"flag";
    const SUMMARY: &CStr = c"UNSOUND: reads a flag, then sets it, so two threads can both enter";
    const SOUND: bool = false;

    fn lock(&self, caller: &mut Caller) {
        while !self.try_lock() {
            caller.pause();
        }
    }

    fn try_lock(&self) -> bool {
        if self.0.load(Acquire) {
            return false;
        }
        // Another thread can get here too. Relaxed: nothing stronger would stop it.
        self.0.store(true, Relaxed);
        true
    }

    unsafe fn unlock(&self, _: &mut Caller) {
        self.0.store(false, Release);
    }
}
