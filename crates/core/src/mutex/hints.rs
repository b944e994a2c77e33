//! What the policy keeps in a mutex. None of it can make the lock wrong, so every access is relaxed.

#![cfg_attr(loom, allow(dead_code))]

use super::Waiters;
use crate::sys::hint::atomic::Ordering::Relaxed;

/// The library has seen this lock. Until then the fast path fails, so that a profile misses no lock.
pub const OPEN: u8 = 1;
/// The fast path stays closed, so that the diagnostics see every call.
const DIVERTED: u8 = 2;
/// A waiter may be due, so the fast path fails, and a newcomer asks `turn.rs`.
pub const RESERVED: u8 = 4;
/// With `RESERVED`: a waiter is due now.
pub const STARVING: u8 = 8;
/// A waiter leaves the lock alone on purpose, and asks the others to.
pub const STAYING_AWAY: u8 = 16;
/// The top bits count the spins that have failed in a row.
const MISS: u8 = 32;

impl Waiters {
    /// Compiled into C programs.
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

    /// Returns false if they were all set already.
    pub(crate) fn set(&self, these: u8) -> bool {
        self.update(|flags| flags | these)
    }

    pub(crate) fn clear(&self, these: u8) {
        self.update(|flags| flags & !these);
    }

    pub(crate) fn unreserve(&self) {
        self.update(|flags| if flags & STARVING == 0 { flags & !RESERVED } else { flags });
    }

    #[inline]
    pub(crate) fn misses(&self) -> u8 {
        self.flags.load(Relaxed) / MISS
    }

    #[inline]
    pub(crate) fn record_spin(&self, paid: bool) {
        let missed = |flags: u8| flags.checked_add(MISS).unwrap_or(flags);
        self.update(|flags| if paid { flags % MISS } else { missed(flags) });
    }

    #[inline]
    pub(crate) fn uses(&self) -> u16 {
        self.uses.load(Relaxed)
    }

    /// For the holder.
    #[inline]
    pub(crate) fn count_use(&self) {
        self.uses.store(self.uses().wrapping_add(1), Relaxed);
    }

    /// Writes only if the flags change, and returns whether they did.
    #[inline]
    fn update(&self, change: impl Fn(u8) -> u8) -> bool {
        let changed = |flags| Some(change(flags)).filter(|&new| new != flags);
        self.flags.fetch_update(Relaxed, Relaxed, changed).is_ok()
    }
}
