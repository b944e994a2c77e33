//! Charges waiting to those who did it, and to the holders who caused it.
//!
//! A waiter times itself. For the holders, a lock keeps its *debt*: the waiting that nobody has been
//! charged with, which grows by one tick a tick for each waiter. One word has the number of waiters
//! `n` and a sum `s`, such that the debt is `n * now - s`. An unlock takes the debt, and charges it
//! to its own stack.
//!
//! An unlock skips that while the debt is small and no wait has begun since the last charge. A
//! thread that relocks in a tight loop is then sampled, in proportion to the time that it takes.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rlock_core::sys::{process_id, thread_id, ticks};

use super::attach::image;
use super::{Caller, Lock, Recorder, Wait};
use crate::format::{Access, Contended, FRAMES, Row, mix};

/// A debt of about 50 µs is worth a stack.
const SMALL_DEBT: u64 = 50_000;
/// `n` is in the low bits. `s` wraps around in the rest, which allows a debt of 39 hours.
const WAITER_BITS: u32 = 16;
const WAITERS: u64 = (1 << WAITER_BITS) - 1;

/// Where a lock was last taken: a return address, and above it the low bits of the thread's id.
/// Relaxed throughout: it is a hint that stands alone.
#[derive(Default)]
#[repr(transparent)]
pub struct Site(AtomicU64);

const ADDRESS_BITS: u32 = 48;
static OUTSIDE_SITES: [Site; 4096] = [const { Site(AtomicU64::new(0)) }; 4096];

impl Site {
    /// For a lock with no room inside. It may be shared with another.
    #[inline]
    pub fn at(address: u64) -> &'static Self {
        &OUTSIDE_SITES[mix(0, address) as usize % OUTSIDE_SITES.len()]
    }

    #[inline]
    pub(super) fn set(&self, caller: Caller) {
        self.0.store(caller.address as u64 | u64::from(thread_id()) << ADDRESS_BITS, Relaxed);
    }

    pub(super) fn holder(&self) -> u64 {
        self.0.load(Relaxed) & ((1 << ADDRESS_BITS) - 1)
    }

    /// 0 if another thread took the lock last, as a reader may.
    fn mine(&self) -> u64 {
        let address = self.0.load(Relaxed) ^ u64::from(thread_id()) << ADDRESS_BITS;
        if address >> ADDRESS_BITS == 0 { address } else { 0 }
    }
}

/// A lock's entry in the recording.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub id: u16,
    lock: &'static Contended,
}

/// What an unlock owes.
pub struct Charge {
    entry: Entry,
    site: u64,
    waits: u64,
    ticks: u64,
}

#[inline]
fn debt(word: u64, now: u64) -> u64 {
    let scaled = ((word & WAITERS).wrapping_mul(now) << WAITER_BITS).wrapping_sub(word & !WAITERS);
    // Another thread may have read the clock later, and written first.
    (scaled as i64 >> WAITER_BITS).max(0) as u64
}

impl Contended {
    fn take_debt(&self, now: u64) -> u64 {
        loop {
            let word = self.debt.get();
            let owed = debt(word, now);
            if self.debt.replace(word, word.wrapping_add(owed << WAITER_BITS)) {
                return owed;
            }
        }
    }
}

impl Recorder {
    /// Adds a waiter to the lock's debt.
    pub(super) fn arrive(self, lock: Lock<'_>, now: u64) -> Option<Entry> {
        // Short-lived locks from one place share an entry when they share an address.
        let what = lock.what(Access::Exclusive);
        let parts = [process_id().into(), lock.address, what.label.into(), what.kind as u64];
        let (place, is_new) = self.file.lock_index.claim(parts.into_iter().fold(image(), mix))?;
        let entry = Entry { id: place as u16 + 1, lock: &self.file.locks[place] };
        if is_new {
            entry.lock.process.set(process_id().into());
            entry.lock.image.set(image());
            entry.lock.address.set(lock.address);
            entry.lock.what.set(what.pack());
        }
        // Relaxed: as for all of an identity.
        if lock.identity.contended.load(Relaxed) != entry.id {
            lock.identity.contended.store(entry.id, Relaxed);
        }
        entry.lock.debt.add(now << WAITER_BITS | 1);
        entry.lock.arrivals.add(1);
        Some(entry)
    }

    pub(super) fn depart(self, wait: &Wait, waited: bool, acquired: bool) {
        let now = ticks();
        if let Some(Entry { lock, .. }) = wait.contended {
            lock.debt.add((now << WAITER_BITS | 1).wrapping_neg());
            // The time that the lock took to change hands is the last holder's, and not ours.
            let last = self.file.rows.get((lock.last_row.get() as usize).wrapping_sub(1));
            if let Some(row) = last.filter(|_| acquired) {
                row.ticks.add(lock.take_debt(now));
            }
        }
        if !waited {
            return;
        }
        let time = now.saturating_sub(wait.since);
        match wait.contended.and_then(|entry| self.row(entry, false, wait.stack, 0)) {
            Some((_, row)) => {
                row.waits.add(1);
                row.ticks.add(time);
                row.longest.raise_to(time);
            }
            None => {
                self.file.dropped.waits.add(1);
                self.file.dropped.wait_ticks.add(time);
            }
        }
    }

    /// Takes the lock's debt, if this unlock is to be charged.
    #[inline]
    pub(super) fn collect(self, lock: Lock<'_>) -> Option<Charge> {
        // Relaxed: as for all of an identity.
        let id = lock.identity.contended.load(Relaxed);
        let entry = Entry { id, lock: self.file.locks.get(usize::from(id).wrapping_sub(1))? };
        let word = entry.lock.debt.get();
        if word & WAITERS == 0 {
            return None;
        }
        let now = ticks();
        let is_due = entry.lock.arrivals.get() != 0 || debt(word, now) >= SMALL_DEBT;
        // After a fork, the entry is the parent's.
        (is_due && entry.lock.process.get() == u64::from(process_id())).then(|| Charge {
            entry,
            site: lock.site.mine(),
            waits: entry.lock.arrivals.take(),
            ticks: entry.lock.take_debt(now),
        })
    }

    /// Follows the unlock that [`Self::will_unlock`] returned `charge` for.
    #[inline(never)]
    pub fn charge(self, charge: Charge, caller: Caller) {
        let (stack, site) = (self.stack::<FRAMES>(caller), self.site_label(charge.site));
        if let Some((place, row)) = self.row(charge.entry, true, stack, site) {
            row.waits.add(charge.waits);
            row.ticks.add(charge.ticks);
            charge.entry.lock.last_row.set(place as u64 + 1);
        }
    }

    pub(super) fn site_label(self, site: u64) -> u16 {
        if site == 0 { 0 } else { self.frames(&[site]) }
    }

    fn row(
        self,
        entry: Entry,
        is_holder: bool,
        stack: u16,
        site: u16,
    ) -> Option<(usize, &'static Row)> {
        let parts = [entry.id, is_holder.into(), stack, site];
        let key = parts.into_iter().fold(0, |key, part| key << 16 | u64::from(part));
        let (place, is_new) = self.file.row_index.claim(mix(0, key))?;
        let row = &self.file.rows[place];
        if is_new {
            row.is_holder.set(is_holder.into());
            row.stack.set(stack.into());
            row.site.set(site.into());
            row.lock.set(entry.id.into());
        }
        Some((place, row))
    }
}
