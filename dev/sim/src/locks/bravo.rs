//! Dice and Kogan's BRAVO, over the counting lock.
//!
//! While the lock is biased, a reader only claims a slot in a table. A writer revokes the bias and
//! waits for the slots to empty. The bias then stays off for nine times as long as that took.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use rlock_core::sys;
use rlock_core::sys::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use rlock_core::sys::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::counting::Counting;
use super::{OwnLine, RwLock, spin_until};

const SLOTS: usize = 4096;
const INHIBITION: u64 = 9;

/// Each slot is 0, or the address of a lock that a reader holds.
static TABLE: OwnLine<[AtomicUsize; SLOTS]> = OwnLine([const { AtomicUsize::new(0) }; SLOTS]);

pub struct Bravo {
    inner: OwnLine<Counting>,
    is_biased: AtomicBool,
    inhibited_until: AtomicU64,
}

impl Bravo {
    fn key(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn claim(&self) -> Option<&AtomicUsize> {
        if !self.is_biased.load(Relaxed) {
            return None;
        }
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        let slot = &TABLE.0[hasher.hash_one((self.key(), sys::thread_id())) as usize % SLOTS];
        slot.compare_exchange(0, self.key(), SeqCst, Relaxed).ok()?;
        if !self.is_biased.load(SeqCst) {
            slot.store(0, Relaxed);
            return None;
        }
        Some(slot)
    }
}

impl RwLock for Bravo {
    fn new(prefers_writers: bool) -> Self {
        let (is_biased, inhibited_until) = Default::default();
        Self { inner: OwnLine(Counting::new(prefers_writers)), is_biased, inhibited_until }
    }

    fn read(&self, section: impl FnOnce()) {
        if let Some(slot) = self.claim() {
            section();
            return slot.store(0, Release);
        }
        self.inner.0.read(|| {
            if !self.is_biased.load(Relaxed) && sys::ticks() >= self.inhibited_until.load(Relaxed) {
                self.is_biased.store(true, Release);
            }
            section();
        });
    }

    fn write(&self, section: impl FnOnce()) {
        self.inner.0.write(|| {
            if self.is_biased.load(Relaxed) {
                self.is_biased.store(false, SeqCst);
                let start = sys::ticks();
                TABLE.0.iter().for_each(|slot| spin_until(|| slot.load(Acquire) != self.key()));
                let end = sys::ticks();
                self.inhibited_until.store(end + (end - start) * INHIBITION, Relaxed);
            }
            section();
        });
    }
}
