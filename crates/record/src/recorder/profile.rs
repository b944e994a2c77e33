//! Charges waiting to those who did it, and to the holders who caused it.
//!
//! A waiter times itself. For the holders, a lock keeps its *debt*: the waiting that nobody has been
//! charged with, which grows by one tick a tick for each waiter. One word has the number of waiters
//! `n` and a sum `s`, such that the debt is `n * now - s`. An unlock takes the debt, and charges it
//! to its own stack.
//!
//! An unlock skips that while the debt is small and no wait has begun since the last charge. A
//! thread that relocks in a tight loop is then sampled, in proportion to the time that it takes.
//!
//! Readers hold together, and the one that came first is what keeps a writer out. So a reader that
//! came late in the waiting leaves the debt alone while an earlier one is still there.

use core::cell::LazyCell;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rlock_core::sys::{process_id, ticks};

use super::attach::image;
use super::holds::Ending;
use super::spins::Sample;
use super::{Caller, Identity, Lock, Recorder, Start, Wait};
use crate::format::{Access, Activity, Contended, FRAMES, Kind, Party, Row, mix};

/// A debt of about 50 µs for each waiter is worth a stack. So more waiters do not mean more stacks.
const SMALL_DEBT: u64 = 50_000;
/// A late reader looks for an earlier one only at this debt for each waiter, since that is slow.
const LATE_READERS_DEBT: u64 = 500_000;
/// `n` is in the low bits. `s` wraps around in the rest, which allows a debt of 39 hours.
const WAITER_BITS: u32 = 16;
const WAITERS: u64 = (1 << WAITER_BITS) - 1;

/// Where a lock was last taken: a return address.
/// Relaxed throughout: it is a hint that stands alone.
#[derive(Default)]
#[repr(transparent)]
pub struct Site(AtomicU64);

static OUTSIDE_SITES: [Site; 4096] = [const { Site(AtomicU64::new(0)) }; 4096];

impl Site {
    /// For a lock with no room inside. It may be shared with another.
    #[inline]
    pub fn at(address: u64) -> &'static Self {
        &OUTSIDE_SITES[mix(0, address) as usize % OUTSIDE_SITES.len()]
    }

    /// The site may lie in the next cache line, so it is written only if it changes.
    #[inline]
    pub(super) fn set(&self, address: u64) {
        if self.0.load(Relaxed) != address {
            self.0.store(address, Relaxed);
        }
    }

    /// The lock's next holds will not be seen.
    pub fn clear(&self) {
        self.set(0);
    }

    /// 0 if the lock was taken before the recording began.
    pub(super) fn holder(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A lock's entry in the recording.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub id: u16,
    lock: &'static Contended,
}

impl Entry {
    #[inline]
    pub fn place(self) -> usize {
        usize::from(self.id) - 1
    }

    #[inline]
    pub fn has_waiters(self) -> bool {
        self.lock.debt.get() & WAITERS != 0
    }
}

/// What an unlock has to record.
pub struct Charge {
    entry: Entry,
    kind: Kind,
    hold: Ending,
    now: u64,
    owed: Option<Owed>,
}

/// The waiting that a hold caused.
struct Owed {
    waits: u64,
    ticks: u64,
    /// The waits and ticks of a sample that this hold delayed.
    sampled: Option<(u64, u64)>,
}

#[inline]
fn debt(word: u64, now: u64) -> u64 {
    let scaled = ((word & WAITERS).wrapping_mul(now) << WAITER_BITS).wrapping_sub(word & !WAITERS);
    // Another thread may have read the clock later, and written first.
    (scaled as i64 >> WAITER_BITS).max(0) as u64
}

impl Start {
    fn sample(self) -> u64 {
        Sample { skipped: self.skipped, since: self.since }.pack()
    }
}

impl Row {
    fn add_sample(&self, weight: Option<(u64, u64)>) {
        if let Some((waits, ticks)) = weight {
            self.sampled_waits.add(waits);
            self.sampled_ticks.add(ticks);
        }
    }
}

impl Contended {
    /// The time, if an unlock is to be charged now.
    #[inline]
    fn due(&self) -> Option<u64> {
        let word = self.debt.get();
        if word & WAITERS == 0 {
            return None;
        }
        let now = ticks();
        let is_large = debt(word, now) >= SMALL_DEBT * (word & WAITERS);
        (is_large || self.arrivals.get() != 0).then_some(now)
    }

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
    pub(super) fn arrive(self, lock: Lock<'_>, start: Start) -> Option<Entry> {
        // Short-lived locks from one place share an entry when they share an address.
        let what = lock.what(Access::Exclusive);
        let parts = [process_id().into(), lock.address, what.label.into(), what.kind as u64];
        // The key is a hash. If two collide, the profile adds two locks up; the check has no use for it.
        let key = parts.into_iter().fold(mix(0, image()), mix).max(1);
        let (place, is_new) = self.file.lock_index.claim(key)?;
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
        if start.skipped != 0 {
            entry.lock.sample.set(start.sample());
        }
        self.name_holder(entry, lock.owner(), lock.site.holder());
        let seen_since = &self.file.holders[place].seen_since;
        if seen_since.get() == 0 {
            seen_since.replace(0, ticks());
        }
        entry.lock.debt.add(start.since << WAITER_BITS | 1);
        entry.lock.arrivals.add(1);
        Some(entry)
    }

    pub(super) fn depart(self, wait: &Wait, waited: bool, acquired: bool) {
        let now = ticks();
        if let Some(entry @ Entry { lock, .. }) = wait.contended {
            let waiters = lock.debt.add((now << WAITER_BITS | 1).wrapping_neg()) & WAITERS;
            // The hold that was seen is over, or will end with no unlock to take note.
            if acquired || waiters == 1 {
                self.file.holders[entry.place()].seen_since.take();
            }
            if wait.start.skipped != 0 {
                lock.sample.replace(wait.start.sample(), 0);
            }
            // The time that the lock took to change hands is the last holder's, and not ours.
            let last = self.file.rows.get((lock.last_row.get() as usize).wrapping_sub(1));
            if let Some(row) = last.filter(|_| acquired) {
                row.ticks.add(lock.take_debt(now));
            }
        }
        if !waited {
            return;
        }
        let time = now.saturating_sub(wait.start.since);
        let id = wait.contended.map_or(0, |entry| entry.id);
        self.add_interval(Activity::LockWait, wait.kind, id, wait.start.since..now, || {
            [wait.stack, 0]
        });
        match wait.contended.and_then(|entry| self.row(entry, false, wait.stack, 0)) {
            Some((_, row)) => {
                row.waits.add(1);
                row.ticks.add(time);
                row.longest.raise_to(time);
                let sample = Sample { skipped: wait.start.skipped, since: wait.resumed };
                row.add_sample(sample.weight(now));
            }
            None => {
                self.file.dropped.waits.add(1);
                self.file.dropped.wait_ticks.add(time);
            }
        }
    }

    /// `None` until a thread has waited for the lock.
    #[inline]
    pub(super) fn entry(self, identity: &Identity) -> Option<Entry> {
        // Relaxed: as for all of an identity.
        let id = identity.contended.load(Relaxed);
        Some(Entry { id, lock: self.file.locks.get(usize::from(id).wrapping_sub(1))? })
    }

    /// Whether an unlock of this exclusive lock would have anything to record.
    #[inline]
    pub fn is_owed(self, lock: Lock<'_>) -> bool {
        self.entry(lock.identity).is_some_and(|entry| {
            self.may_have_open_hold(lock.address) || entry.lock.due().is_some()
        })
    }

    /// Ends the hold, and takes the lock's debt if this unlock is to be charged.
    #[inline(always)]
    pub(super) fn collect(self, lock: Lock<'_>) -> Option<Charge> {
        let mut hold = self.close_hold(lock);
        let entry = self.entry(lock.identity)?;
        let due = entry.lock.due();
        // After a fork, the entry is the parent's.
        if (due.is_none() && hold.since == 0) || entry.lock.process.get() != process_id().into() {
            return None;
        }
        let now = due.unwrap_or_else(ticks);
        let is_charged = due.is_some() && !self.is_excused(entry, lock.address, hold, now);
        let owed = is_charged.then(|| Owed {
            waits: entry.lock.arrivals.take(),
            ticks: entry.lock.take_debt(now),
            sampled: Sample::unpack(entry.lock.sample.take()).weight(now),
        });
        if is_charged {
            let seen_since = self.file.holders[entry.place()].seen_since.take();
            hold.since = if hold.since == 0 { seen_since } else { hold.since };
        }
        Some(Charge { entry, kind: lock.kind, hold, now, owed })
    }

    /// Whether this is a reader that came late, and leaves the debt to another.
    #[inline]
    fn is_excused(self, entry: Entry, address: u64, hold: Ending, now: u64) -> bool {
        if !hold.is_shared || hold.since == 0 {
            return false;
        }
        let word = entry.lock.debt.get();
        let waited = debt(word, now) / (word & WAITERS).max(1);
        now.saturating_sub(hold.since) < waited / 2
            && (waited < LATE_READERS_DEBT || self.has_slower_reader(address, hold.since))
    }

    /// Follows the unlock that [`Self::releasing`] returned `charge` for.
    #[inline(never)]
    pub fn released(self, Charge { entry, kind, hold, now, owed }: Charge, caller: Caller) {
        let stacks = LazyCell::new(|| [self.site_label(hold.site), self.stack::<FRAMES>(caller)]);
        self.add_hold(entry, kind, hold, now, || *stacks);
        let Some(owed) = owed else { return };
        let [site, stack] = *stacks;
        if let Some((place, row)) = self.row(entry, true, stack, site) {
            row.waits.add(owed.waits);
            row.ticks.add(owed.ticks);
            row.add_sample(owed.sampled);
            entry.lock.last_row.set(place as u64 + 1);
        }
    }

    /// Charges the lock's debt to the hold that is under way, for a waiter that is about to give up.
    /// Otherwise the debt would stay until an unlock that finds another waiter.
    pub fn charge_holder(self, lock: Lock<'_>) {
        let Some(entry) = self.entry(lock.identity).filter(|entry| entry.has_waiters()) else {
            return;
        };
        if let Some((_, row)) = self.row(entry, true, 0, self.site_label(lock.site.holder())) {
            row.waits.add(entry.lock.arrivals.take());
            row.ticks.add(entry.lock.take_debt(ticks()));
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
        let party = Party { lock: entry.id, is_holder, stack, site }.pack();
        let (place, is_new) = self.file.row_index.claim(party)?;
        let row = &self.file.rows[place];
        if is_new {
            row.party.set(party);
        }
        Some((place, row))
    }
}
