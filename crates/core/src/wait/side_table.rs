//! A table, indexed by a hash of a lock's address, for hints that do not fit in the lock. Only
//! contended calls use it. A collision only makes a hint wrong, so every access is relaxed.

#![cfg_attr(loom, allow(dead_code))]

use crate::sys::hint::atomic::AtomicU64;

#[repr(align(64))]
pub struct SideEntry {
    /// See `mutex/stay_away.rs`.
    pub rate: AtomicU64,
    /// See `mutex/fairness.rs`.
    pub turn: AtomicU64,
}

static TABLE: [SideEntry; 512] = [const {
    // SAFETY: every field is an integer.
    unsafe { core::mem::zeroed() }
}; 512];

/// A hash of an object's address.
#[inline]
pub fn hash<T>(object: &T) -> usize {
    core::ptr::from_ref(object).addr().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32
}

impl SideEntry {
    #[inline]
    pub fn of<T>(object: &T) -> &'static Self {
        &TABLE[hash(object) % TABLE.len()]
    }

    /// Tells apart most of the objects that share an entry.
    #[inline]
    pub fn tag<T>(object: &T) -> u16 {
        (hash(object) / TABLE.len()) as u16
    }
}
