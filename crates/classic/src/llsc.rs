//! Load-linked, then store-conditional: the store fails if anyone has written since the load, even
//! the same value.
//!
//! aarch64 has the instructions. Elsewhere they are emulated: bit 0 is the lock, and the bits above
//! are a version that every write advances.

use core::ffi::CStr;

use super::{Caller, Lock};
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::Release;

const HELD: u64 = 1;

#[derive(Default)]
pub struct Llsc(AtomicU64);

impl Lock for Llsc {
    const NAME: &CStr = c"llsc";
    const SUMMARY: &CStr = if cfg!(target_arch = "aarch64") {
        c"load-linked, then store-conditional (ldaxr and stxr)"
    } else {
        c"load-linked, then store-conditional (emulated here with a version tag)"
    };

    fn lock(&self, caller: &mut Caller) {
        while !self.try_lock() {
            caller.pause();
        }
    }

    #[cfg(all(target_arch = "aarch64", not(loom)))]
    fn try_lock(&self) -> bool {
        let seen: u64;
        // One block, because a register spilled between the two could break the link every time.
        // SAFETY: an atomic access to our own aligned word. `ldaxr` acquires.
        unsafe {
            core::arch::asm!(
                "2: ldaxr {seen}, [{word}]",
                "   cbnz {seen}, 3f",
                "   stxr {failed:w}, {held}, [{word}]",
                "   cbnz {failed:w}, 2b",
                "3: clrex",
                word = in(reg) self.0.as_ptr(), held = in(reg) HELD,
                seen = out(reg) seen, failed = out(reg) _, options(nostack),
            );
        }
        seen == 0
    }

    #[cfg(any(not(target_arch = "aarch64"), loom))]
    fn try_lock(&self) -> bool {
        use crate::sys::atomic::Ordering::{Acquire, Relaxed};

        // Relaxed, here and on failure: the conditional store decides.
        let linked = self.0.load(Relaxed);
        let store = |word| self.0.compare_exchange(linked, word, Acquire, Relaxed).is_ok();
        linked & HELD == 0 && store(linked.wrapping_add(2) | HELD)
    }

    unsafe fn unlock(&self, _: &mut Caller) {
        if cfg!(all(target_arch = "aarch64", not(loom))) {
            self.0.store(0, Release);
        } else {
            // Relaxed: only the holder writes. The carry out of bit 0 advances the version.
            let word = self.0.load(crate::sys::atomic::Ordering::Relaxed);
            self.0.store(word.wrapping_add(HELD), Release);
        }
    }
}
