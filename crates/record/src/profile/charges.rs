//! Charges waiting to the holders who caused it.
//!
//! An unlock takes the lock's uncharged time (see `contended.rs`), and adds it to its own stack's
//! row. It skips that while the time is small and no wait has begun since the last charge. A thread
//! that relocks in a tight loop is then sampled, in proportion to the time that it takes.
//!
//! Readers hold together, and the one that came first is what keeps a writer out. So a reader that
//! came late is not charged while an earlier one still holds the lock.

use core::cell::LazyCell;

use rlock_core::sys::{process_id, ticks};

use super::contended::Entry;
use super::holds::EndedHold;
use super::spins::Sample;
use crate::format::{FRAMES, Kind};
use crate::lock::Lock;
use crate::recorder::Recorder;
use crate::stack::Caller;

/// Looking for an earlier reader is slow, so it takes this much uncharged time for each waiter.
const MIN_TICKS_TO_SEARCH: u64 = 500_000;

/// What an unlock has to record.
pub struct Charge {
    entry: Entry,
    kind: Kind,
    hold: EndedHold,
    now: u64,
    caused: Option<Caused>,
}

/// The waiting that a hold caused.
struct Caused {
    waits: u64,
    ticks: u64,
    /// The waits and ticks of a sample that this hold delayed.
    sampled: Option<(u64, u64)>,
}

impl Recorder {
    /// Ends the hold, and takes the lock's uncharged time if this unlock is to be charged.
    #[inline(always)]
    pub(crate) fn take_charge(self, lock: Lock<'_>) -> Option<Charge> {
        let mut hold = self.close_hold(lock);
        let entry = self.entry(lock)?;
        let due = entry.lock.due();
        // After a fork, the entry is the parent's.
        if (due.is_none() && hold.since == 0)
            || entry.lock.process.get() != process_id().into() && !entry.is_shared()
        {
            return None;
        }
        let now = due.unwrap_or_else(ticks);
        let is_charged =
            due.is_some() && !self.leaves_charge_to_earlier_reader(entry, lock.address, hold, now);
        let caused = is_charged.then(|| Caused {
            waits: entry.lock.arrivals.take(),
            ticks: entry.lock.take_uncharged(now),
            sampled: Sample::unpack(entry.lock.sample.take()).weight(now),
        });
        if is_charged {
            let seen_since = self.file.holders[entry.place()].seen_since.take();
            hold.since = if hold.since == 0 { seen_since } else { hold.since };
        }
        Some(Charge { entry, kind: lock.kind, hold, now, caused })
    }

    /// Whether this is a reader that came late, and leaves the charge to an earlier one.
    #[inline]
    fn leaves_charge_to_earlier_reader(
        self,
        entry: Entry,
        address: u64,
        hold: EndedHold,
        now: u64,
    ) -> bool {
        if !hold.is_shared || hold.since == 0 {
            return false;
        }
        let waited = entry.lock.uncharged_per_waiter(now);
        now.saturating_sub(hold.since) < waited / 2
            && (waited < MIN_TICKS_TO_SEARCH || self.has_earlier_reader(address, hold.since))
    }

    /// Reads the holder's stack, and adds the hold and the waiting that it caused.
    #[inline(never)]
    pub(crate) fn add_charge(
        self,
        Charge { entry, kind, hold, now, caused }: Charge,
        caller: Caller,
    ) {
        let stacks = LazyCell::new(|| [self.site_label(hold.site), self.stack::<FRAMES>(caller)]);
        self.add_hold(entry, kind, hold, now, || *stacks);
        let Some(caused) = caused else { return };
        let [site, stack] = *stacks;
        if let Some((place, row)) = self.row(entry, true, stack, site) {
            row.waits.add(caused.waits);
            row.ticks.add(caused.ticks);
            row.add_sample(caused.sampled);
            entry.lock.last_row.set(place as u64 + 1);
        }
    }

    /// Charges the hold that is under way, for a waiter that is about to give up. Otherwise the time
    /// would stay uncharged until an unlock that finds another waiter.
    pub fn charge_holder(self, lock: Lock<'_>) {
        let Some(entry) = self.entry(lock).filter(|entry| entry.has_waiters()) else {
            return;
        };
        if let Some((_, row)) = self.row(entry, true, 0, self.holder_label(lock)) {
            row.waits.add(entry.lock.arrivals.take());
            row.ticks.add(entry.lock.take_uncharged(ticks()));
        }
    }
}
