//! Spin for a bounded time, in the hope that the holder is about to finish. Then sleep, as
//! `futex-3state` does. The spin is wasted whenever the holder is not running.

use core::ffi::CStr;

use super::futex_3state::Futex3State;
use super::{Caller, Lock, Tuning};
use crate::sys;

#[derive(Default)]
pub struct TwoPhase {
    inner: Futex3State,
    /// In [`sys::ticks`].
    budget: u64,
}

impl Lock for TwoPhase {
    const NAME: &CStr = c"two-phase";
    const SUMMARY: &CStr = c"spins for a bounded time, then sleeps as futex-3state does";

    fn tuned(tuning: Tuning) -> Self {
        Self { budget: tuning.spin.as_nanos().try_into().unwrap_or(u64::MAX), ..Self::default() }
    }

    fn lock(&self, caller: &mut Caller) {
        if !self.try_lock() && !self.spin(caller) {
            self.inner.lock(caller);
        }
    }

    fn try_lock(&self) -> bool {
        self.inner.try_lock()
    }

    unsafe fn unlock(&self, caller: &mut Caller) {
        // SAFETY: the caller holds it.
        unsafe { self.inner.unlock(caller) }
    }
}

impl TwoPhase {
    fn spin(&self, caller: &mut Caller) -> bool {
        let start = sys::ticks();
        while sys::ticks().wrapping_sub(start) < self.budget {
            if self.inner.looks_free() && self.try_lock() {
                return true;
            }
            caller.pause();
        }
        false
    }
}
