//! `tas` that gives up the CPU after each failure, so that a preempted holder can run. Every waiter
//! still takes a context switch to learn that it must wait, and one can lose for ever.

use core::ffi::CStr;

use super::tas::Tas;
use super::{Caller, Lock};
use crate::sys;

#[derive(Default)]
pub struct Yield(Tas);

impl Lock for Yield {
    const NAME: &CStr = c"yield";
    const SUMMARY: &CStr = c"tas that gives up the CPU after each failure";

    fn lock(&self, _: &mut Caller) {
        while !self.try_lock() {
            sys::yield_now();
        }
    }

    fn try_lock(&self) -> bool {
        self.0.try_lock()
    }

    unsafe fn unlock(&self, caller: &mut Caller) {
        // SAFETY: the caller holds it.
        unsafe { self.0.unlock(caller) }
    }
}
