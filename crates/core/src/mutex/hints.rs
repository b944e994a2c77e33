//! The policy's fields in a mutex: `flags` and `acquisitions`. They cannot make the lock wrong, so
//! every access is relaxed.

#![cfg_attr(loom, allow(dead_code))]

use super::Waiters;
use crate::sys::hint::atomic::Ordering::Relaxed;

/// Enables the fast path. It starts clear, so that each lock's first call reaches the library and a
/// profile misses no lock.
pub const OPEN: u8 = 1;
/// Keeps `OPEN` clear, so that the diagnostics see every call.
const DIVERTED: u8 = 2;
/// Threads sleep or starve, so the fast path fails, and `fairness.rs` decides who may barge.
pub const RESERVED: u8 = 4;
/// Set with `RESERVED`: a waiter is starving, so nobody may barge.
pub const STARVING: u8 = 8;
/// A waiter is staying away (`stay_away.rs`), and asks the other waiters to do so too.
pub const STAYING_AWAY: u8 = 16;
/// The top bits count the spins that have failed in a row.
const FAILED_SPIN: u8 = 32;

impl Waiters {
    /// Whether the fast path may run. `rlock.h` inlines this test.
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.flags.load(Relaxed) & (OPEN | RESERVED) == OPEN
    }

    /// Lets the fast paths succeed, unless they are diverted.
    #[inline]
    pub fn open(&self) {
        self.update(|flags| if flags & DIVERTED == 0 { flags | OPEN } else { flags });
    }

    /// Makes the fast paths fail from now on.
    pub fn divert(&self) {
        self.update(|flags| flags & !OPEN | DIVERTED);
    }

    #[inline]
    pub fn is_diverted(&self) -> bool {
        self.flags.load(Relaxed) & DIVERTED != 0
    }

    #[inline]
    pub(crate) fn has(&self, flag: u8) -> bool {
        self.flags.load(Relaxed) & flag != 0
    }

    /// Sets flags, and returns false if they were all set already.
    pub(crate) fn set(&self, these: u8) -> bool {
        self.update(|flags| flags | these)
    }

    pub(crate) fn clear(&self, these: u8) {
        self.update(|flags| flags & !these);
    }

    /// Clears `RESERVED`, unless a waiter is starving.
    pub(crate) fn unreserve(&self) {
        self.update(|flags| if flags & STARVING == 0 { flags & !RESERVED } else { flags });
    }

    #[inline]
    pub(crate) fn failed_spins(&self) -> u8 {
        self.flags.load(Relaxed) / FAILED_SPIN
    }

    #[inline]
    pub(crate) fn record_spin(&self, succeeded: bool) {
        let missed = |flags: u8| flags.checked_add(FAILED_SPIN).unwrap_or(flags);
        self.update(|flags| if succeeded { flags % FAILED_SPIN } else { missed(flags) });
    }

    #[inline]
    pub(crate) fn acquisitions(&self) -> u16 {
        self.acquisitions.load(Relaxed)
    }

    /// Only the holder calls this, so it needs no atomic add.
    #[inline]
    pub(crate) fn count_acquisition(&self) {
        self.acquisitions.store(self.acquisitions().wrapping_add(1), Relaxed);
    }

    /// Writes only if the flags change, and returns whether they did.
    #[inline]
    fn update(&self, change: impl Fn(u8) -> u8) -> bool {
        let changed = |flags| Some(change(flags)).filter(|&new| new != flags);
        self.flags.fetch_update(Relaxed, Relaxed, changed).is_ok()
    }
}
