//! A lock as the hooks describe it, and what the recorder keeps for each.

use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use crate::format::{Access, Kind, What, Word};

#[derive(Clone, Copy)]
pub struct Lock<'a> {
    pub address: u64,
    pub kind: Kind,
    pub identity: &'a Identity,
    pub site: &'a Site,
    /// The id of its exclusive holder, if the lock keeps one.
    pub owner: Option<&'a AtomicU32>,
}

impl Lock<'_> {
    /// The checker's number for it.
    pub fn serial(self) -> u32 {
        self.what(Access::Exclusive).serial
    }

    pub(crate) fn owner(self) -> u32 {
        // Relaxed: a hint.
        self.owner.map_or(0, |owner| owner.load(Relaxed))
    }

    #[inline]
    pub(crate) fn what(self, access: Access) -> What {
        let Identity { serial, label, .. } = self.identity;
        What { serial: serial.load(Relaxed), label: label.load(Relaxed), kind: self.kind, access }
    }
}

/// What the recorder keeps for each lock, inside the lock if there is room. Zeros are a new lock.
///
/// Accesses are Relaxed, since any value of each field is safe. But `label` publishes `serial`.
#[derive(Default)]
#[repr(C)]
pub struct Identity {
    /// The checker's number for it. With no checker, a mutex keeps its `Countdown` here.
    pub(crate) serial: AtomicU32,
    pub(crate) label: AtomicU16,
    /// Its entry in `Recording::locks`, once a thread has waited.
    pub(crate) contended: AtomicU16,
}

impl Identity {
    pub(crate) const fn zero() -> Self {
        Self { serial: AtomicU32::new(0), label: AtomicU16::new(0), contended: AtomicU16::new(0) }
    }

    /// Another lock now lives here.
    pub fn reset(&self) {
        self.serial.store(0, Relaxed);
        self.label.store(0, Relaxed);
        self.contended.store(0, Relaxed);
    }

    /// Whether the recorder has seen a lock here.
    #[inline]
    pub fn is_registered(&self) -> bool {
        // Acquire: sees what that thread did to the lock before it registered it.
        self.label.load(Acquire) != 0
    }

    /// `word` has no other use.
    #[inline]
    pub(crate) fn in_word(word: &Word) -> &Self {
        const { assert!(size_of::<Self>() == size_of::<Word>()) };
        // SAFETY: eight aligned bytes of atomics, for which any value is valid.
        unsafe { &*core::ptr::from_ref(word).cast() }
    }
}

/// Where a lock was last taken: a return address.
/// Relaxed throughout: it is a hint that stands alone.
#[derive(Default)]
#[repr(transparent)]
pub struct Site(AtomicU64);

impl Site {
    pub(crate) const fn zero() -> Self {
        Self(AtomicU64::new(0))
    }

    /// The site may lie in the next cache line, so it is written only if it changes.
    #[inline]
    pub(crate) fn set(&self, address: u64) {
        if self.0.load(Relaxed) != address {
            self.0.store(address, Relaxed);
        }
    }

    /// The lock's next holds will not be seen.
    pub fn clear(&self) {
        self.set(0);
    }

    /// 0 if the lock was taken before the recording began.
    pub(crate) fn holder(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
