//! A lock that threads have waited for, and the waiting that no holder has been charged with yet.
//!
//! That uncharged time grows by one tick a tick for each waiter. So one word keeps the number of
//! waiters `n` and a sum `s`, such that it is `n * now - s`, and a waiter joins or leaves with one
//! atomic addition.

use core::sync::atomic::Ordering::Relaxed;

use rlock_core::sys::{process_id, ticks};

use crate::format::{Access, Contended, Row, RowKey, mix};
use crate::lock::Lock;
use crate::recorder::{Recorder, image};

/// About 50 µs of uncharged time for each waiter is worth reading the holder's stack.
const MIN_CHARGE: u64 = 50_000;
/// `n` is in the low bits. `s` wraps around in the rest, which allows 39 hours of uncharged time.
const WAITER_BITS: u32 = 16;
const WAITERS: u64 = (1 << WAITER_BITS) - 1;

const EVERY_PROCESS: u64 = u64::MAX;

/// A lock's entry in the recording.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub id: u16,
    pub lock: &'static Contended,
}

impl Entry {
    #[inline]
    pub fn place(self) -> usize {
        usize::from(self.id) - 1
    }

    /// Whether the threads of every process use it; see [`Recorder::share`].
    #[inline]
    pub fn is_shared(self) -> bool {
        self.lock.process.get() == EVERY_PROCESS
    }

    #[inline]
    pub fn has_waiters(self) -> bool {
        self.lock.uncharged.get() & WAITERS != 0
    }
}

#[inline]
fn uncharged(word: u64, now: u64) -> u64 {
    let scaled = ((word & WAITERS).wrapping_mul(now) << WAITER_BITS).wrapping_sub(word & !WAITERS);
    // Another thread may have read the clock later, and written first.
    (scaled as i64 >> WAITER_BITS).max(0) as u64
}

impl Contended {
    pub(super) fn add_waiter(&self, since: u64) {
        self.uncharged.add(since << WAITER_BITS | 1);
        self.arrivals.add(1);
    }

    /// Returns whether it was the last.
    pub(super) fn remove_waiter(&self, now: u64) -> bool {
        self.uncharged.add((now << WAITER_BITS | 1).wrapping_neg()) & WAITERS == 1
    }

    #[inline]
    pub(super) fn uncharged_per_waiter(&self, now: u64) -> u64 {
        let word = self.uncharged.get();
        uncharged(word, now) / (word & WAITERS).max(1)
    }

    /// The time, if an unlock is to be charged now.
    #[inline]
    pub(super) fn due(&self) -> Option<u64> {
        let word = self.uncharged.get();
        if word & WAITERS == 0 {
            return None;
        }
        let now = ticks();
        let is_large = uncharged(word, now) >= MIN_CHARGE * (word & WAITERS);
        (is_large || self.arrivals.get() != 0).then_some(now)
    }

    pub(super) fn take_uncharged(&self, now: u64) -> u64 {
        loop {
            let word = self.uncharged.get();
            let time = uncharged(word, now);
            if self.uncharged.replace(word, word.wrapping_add(time << WAITER_BITS)) {
                return time;
            }
        }
    }
}

impl Row {
    pub(super) fn add_sample(&self, weight: Option<(u64, u64)>) {
        if let Some((waits, ticks)) = weight {
            self.sampled_waits.add(waits);
            self.sampled_ticks.add(ticks);
        }
    }
}

impl Recorder {
    /// `None` until a thread has waited for the lock.
    #[inline]
    pub(crate) fn entry(self, lock: Lock<'_>) -> Option<Entry> {
        // Relaxed: see `Identity`.
        let id = lock.identity.contended.load(Relaxed);
        let entry = Entry { id, lock: self.file.locks.get(usize::from(id).wrapping_sub(1))? };
        // Under a lease, the id may be from the parent's recording, or from tables since emptied.
        (!self.is_leased() || entry.lock.address.get() == lock.address).then_some(entry)
    }

    /// The lock's entry, which the first wait makes. `None` if the table is full.
    #[inline]
    pub(super) fn claim_entry(self, lock: Lock<'_>) -> Option<Entry> {
        if let Some(entry) = self.entry(lock).filter(|entry| entry.is_shared()) {
            return Some(entry);
        }
        // Short-lived locks from one place share an entry when they share an address.
        let what = self.what(lock, Access::Exclusive);
        let parts = [process_id().into(), lock.address, what.label.into(), what.kind as u64];
        // The key is a hash. If two collide, the profile adds two locks up; the check has no use for it.
        let key = parts.into_iter().fold(mix(0, image()), mix).max(1);
        self.claim_entry_at(key, lock, process_id().into())
    }

    /// Gives a registered lock one entry in all processes, which must know it by the same address.
    /// An unlock then sees the waiters of the other processes.
    pub fn share(self, lock: Lock<'_>) {
        if self.profiles() {
            self.claim_entry_at(mix(EVERY_PROCESS, lock.address).max(1), lock, EVERY_PROCESS);
        }
    }

    /// Follows each acquire of a lock that was given to [`Self::share`].
    pub fn publish_holder(self, lock: Lock<'_>) {
        if let Some(entry) = self.entry(lock) {
            self.name_holder(entry, self.thread(), lock.site.holder());
        }
    }

    #[inline]
    fn claim_entry_at(self, key: u64, lock: Lock<'_>, process: u64) -> Option<Entry> {
        let (place, is_new) = self.file.lock_index.claim(key)?;
        let entry = Entry { id: place as u16 + 1, lock: &self.file.locks[place] };
        if is_new {
            entry.lock.process.set(process);
            entry.lock.image.set(image());
            entry.lock.address.set(lock.address);
            entry.lock.what.set(self.what(lock, Access::Exclusive).pack());
        }
        // Relaxed: see `Identity`.
        if lock.identity.contended.load(Relaxed) != entry.id {
            lock.identity.contended.store(entry.id, Relaxed);
        }
        Some(entry)
    }

    #[inline]
    pub(super) fn name_holder(self, entry: Entry, thread: u32, site: u64) {
        let holder = &self.file.holders[entry.place()];
        holder.thread.update(thread.into());
        holder.site.update(site);
    }

    /// The row with this key, and its index. `None` if the table is full.
    pub(super) fn row(
        self,
        entry: Entry,
        is_holder: bool,
        stack: u16,
        site: u16,
    ) -> Option<(usize, &'static Row)> {
        let key = RowKey { lock: entry.id, is_holder, stack, site }.pack();
        let (place, is_new) = self.file.row_index.claim(key)?;
        let row = &self.file.rows[place];
        if is_new {
            row.key.set(key);
        }
        Some((place, row))
    }
}
