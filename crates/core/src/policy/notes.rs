//! Hints for which an object has no room, in a table by its address. Only contention touches them,
//! and a collision only spoils a guess, so every access is relaxed.

#![cfg_attr(loom, allow(dead_code))]

use crate::sys::hint::atomic::AtomicU64;

#[repr(align(64))]
pub struct Notes {
    /// See `mutex/stay_away.rs`.
    pub trial: AtomicU64,
    /// See `mutex/turn.rs`.
    pub turn: AtomicU64,
}

static TABLE: [Notes; 512] = [const {
    // SAFETY: every field is an integer.
    unsafe { core::mem::zeroed() }
}; 512];

/// Spreads objects over a table by their addresses.
#[inline]
pub fn hash<T>(object: &T) -> usize {
    core::ptr::from_ref(object).addr().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32
}

impl Notes {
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
