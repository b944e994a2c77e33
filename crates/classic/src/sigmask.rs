//! Block signals, then lock: user space's counterpart of disabling interrupts. The mask keeps this
//! thread's handlers out, so a handler may take the lock too. Only the lock keeps threads out.
//!
//! Unlock restores the mask that lock found, so release nested locks in reverse order.

use core::cell::UnsafeCell;
use core::ffi::CStr;
use core::mem::zeroed;
use core::ptr::null_mut;

use libc::{SIG_BLOCK, SIG_SETMASK, sigset_t};

use super::futex_3state::Futex3State;
use super::{Caller, Lock};

#[derive(Default)]
pub struct Sigmask {
    inner: Futex3State,
    /// The holder's mask from before it locked.
    saved: UnsafeCell<Mask>,
}

// SAFETY: `saved` is used only by the holder of `inner`.
unsafe impl Sync for Sigmask {}

impl Lock for Sigmask {
    const NAME: &CStr = c"sigmask";
    const SUMMARY: &CStr = c"blocks signals, then takes futex-3state; unlock restores them";

    fn lock(&self, caller: &mut Caller) {
        let before = Mask::block_all();
        self.inner.lock(caller);
        // SAFETY: this thread holds the lock.
        unsafe { *self.saved.get() = before };
    }

    fn try_lock(&self) -> bool {
        let before = Mask::block_all();
        if !self.inner.try_lock() {
            before.restore();
            return false;
        }
        // SAFETY: this thread holds the lock.
        unsafe { *self.saved.get() = before };
        true
    }

    unsafe fn unlock(&self, caller: &mut Caller) {
        // SAFETY: the caller holds the lock.
        unsafe {
            let before = *self.saved.get();
            self.inner.unlock(caller);
            before.restore();
        }
    }
}

/// Set through libc, which knows the signals that it needs for itself.
#[derive(Clone, Copy)]
struct Mask(sigset_t);

impl Default for Mask {
    fn default() -> Self {
        // SAFETY: a set is plain bits.
        Self(unsafe { zeroed() })
    }
}

impl Mask {
    /// Returns the mask from before.
    fn block_all() -> Self {
        let (mut all, mut before) = (Self::default(), Self::default());
        // SAFETY: both sets are valid.
        unsafe {
            libc::sigfillset(&mut all.0);
            libc::pthread_sigmask(SIG_BLOCK, &all.0, &mut before.0);
        }
        before
    }

    fn restore(&self) {
        // SAFETY: the set is valid.
        unsafe { libc::pthread_sigmask(SIG_SETMASK, &self.0, null_mut()) };
    }
}
