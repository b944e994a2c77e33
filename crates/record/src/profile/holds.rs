//! Times the holds of locks that have been waited for.
//!
//! Reading the clock can take longer than a hold. So holds are sampled at random, short ones less
//! often, and each sample is weighted by the holds skipped. A long hold has weight 1, or one
//! preemption would count as hundreds. To make up for that, every long hold that a waiter saw counts.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rlock_core::sys::{thread_id, ticks};

use super::contended::Entry;
use crate::format::*;
use crate::lock::Lock;
use crate::recorder::Recorder;
use crate::stack::Caller;

/// One hold is timed for about this many ticks of holding, and at least one in `1 << MAX_SHIFT`.
const TICKS_PER_SAMPLE: u64 = 20_000;
const MAX_SHIFT: u32 = 9;
/// At first, a sample's weight is at most the samples so far divided by this.
const RAMP: u64 = 4;
const LONG_HOLD: u64 = 100_000;
/// One lock call in `1 << LEASE_SHIFT` looks at the lease.
const LEASE_SHIFT: u32 = 8;

/// How one lock's exclusive or shared holds are sampled: half a word of [`Recording::plans`].
#[derive(Clone, Copy, PartialEq)]
struct Plan {
    /// An index of [`Recording::hold_times`] plus one; 0 before the first sample.
    times: u16,
    /// One hold in `1 << shift` is timed.
    shift: u32,
}

/// What is known of a hold as it ends.
#[derive(Clone, Copy)]
pub(super) struct EndedHold {
    pub site: u64,
    /// 0 if the clock was not read.
    pub since: u64,
    /// 0 if it is no sample.
    pub weight: u64,
    pub is_shared: bool,
}

/// How many holds of a mutex pass before its next sample. It spares the mutex's fast path a random
/// number for each hold. Relaxed throughout: only the holder uses it.
#[derive(Clone, Copy)]
pub(crate) struct Countdown<'a>(&'a AtomicU32);

impl<'a> Countdown<'a> {
    /// Set above the count if the mutex had never been waited for. The count then leads to no
    /// sample, but only to a look at the lease.
    const UNPLANNED: u32 = 1 << 16;

    #[inline(always)]
    pub fn of(lock: Lock<'a>) -> Self {
        Self(&lock.identity.serial)
    }

    /// Counts a hold, unless the count has run out.
    #[inline(always)]
    pub fn skip(self) -> bool {
        let word = self.0.load(Relaxed);
        if word as u16 != 0 {
            self.0.store(word - 1, Relaxed);
        }
        word as u16 != 0
    }

    #[inline(always)]
    pub fn is_unplanned(self) -> bool {
        self.0.load(Relaxed) & Self::UNPLANNED != 0
    }

    fn set(self, word: u32) {
        self.0.store(word, Relaxed);
    }
}

impl ThreadSlot {
    #[inline]
    fn random(&self) -> u64 {
        let random = self.random.get().wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        self.random.set(random);
        random >> 32
    }

    /// True once in `1 << shift` times.
    #[inline]
    fn draw(&self, shift: u32) -> bool {
        self.random() << shift >> 32 == 0
    }
}

impl Recorder {
    #[inline]
    pub(crate) fn thread_slot(self) -> &'static ThreadSlot {
        &self.file.thread_slots[thread_id() as usize % THREAD_SLOTS]
    }

    #[inline]
    fn plan(self, entry: Entry, is_shared: bool) -> Plan {
        let half = self.file.plans[entry.place()].get() >> (32 * u32::from(is_shared));
        Plan { times: half as u16, shift: (half >> 16) as u32 & 31 }
    }

    /// Of two threads, either may win: the plan is set again at the next sample.
    fn set_plan(self, entry: Entry, is_shared: bool, plan: Plan) {
        let (word, at) = (&self.file.plans[entry.place()], 32 * u32::from(is_shared));
        let (old, half) = (word.get(), u64::from(plan.shift) << 16 | u64::from(plan.times));
        word.replace(old, old & !(0xffff_ffff << at) | half << at);
    }

    /// The thread has just taken the lock.
    #[inline(always)]
    pub(crate) fn begin_hold(self, lock: Lock<'_>, access: Access, caller: Caller) {
        let (site, is_shared) = (caller.address as u64, access != Access::Exclusive);
        self.set_site(lock, site);
        if self.is_leased() && self.thread_slot().draw(LEASE_SHIFT) {
            self.check_lease(ticks());
        }
        let (mut weight, mut is_awaited) = (0, false);
        if let Some(entry) = self.entry(lock) {
            let shift = self.plan(entry, is_shared).shift;
            weight = u64::from(self.thread_slot().draw(shift)) << shift;
            is_awaited = entry.has_waiters();
            if is_awaited && !is_shared {
                self.name_holder(entry, thread_id(), site);
            }
        }
        // An rwlock may have several holders, so its one `Site` cannot say where each locked.
        if weight != 0 || lock.kind == Kind::RwLock {
            let is_timed = weight != 0 || (is_awaited && is_shared);
            self.open_hold(lock.address, site, weight << 1 | u64::from(is_shared), is_timed);
        }
    }

    /// As [`Self::begin_hold`], for a mutex whose [`Countdown`] picks the samples.
    #[inline(always)]
    pub(crate) fn begin_counted_hold(self, lock: Lock<'_>, caller: Caller) {
        let (site, countdown, entry) =
            (caller.address as u64, Countdown::of(lock), self.entry(lock));
        lock.site.set(site);
        self.note_site(site);
        if let Some(entry) = entry.filter(|entry| entry.has_waiters()) {
            self.name_holder(entry, thread_id(), site);
        }
        if countdown.is_unplanned() == entry.is_none() && countdown.skip() {
            return;
        }
        if self.is_leased() {
            self.check_lease(ticks());
        }
        let Some(entry) = entry else {
            return countdown.set(Countdown::UNPLANNED | 1 << LEASE_SHIFT);
        };
        // On average, `weight - 1` holds are skipped.
        let weight = 1 << self.plan(entry, false).shift;
        countdown.set(((self.thread_slot().random() * (2 * weight - 1)) >> 32) as u32);
        self.open_hold(lock.address, site, weight << 1, true);
    }

    #[inline(never)]
    fn open_hold(self, address: u64, site: u64, weight: u64, is_timed: bool) {
        let slot = self.thread_slot();
        // An entry for the same exclusive lock is left from a hold that another thread ended.
        let is_stale = |&at: &usize| weight & 1 == 0 && slot.addresses[at].get() == address;
        let at = ((0..OPEN_HOLDS).find(is_stale))
            .or_else(|| slot.addresses.iter().position(|other| other.get() == 0))
            .unwrap_or_else(|| mix(0, address) as usize % OPEN_HOLDS);
        let hold = &slot.holds[at];
        hold.thread.set(self.thread_key());
        hold.site.set(site);
        hold.weight.set(weight);
        hold.since.set(if is_timed { ticks() } else { 0 });
        slot.addresses[at].set(address);
    }

    /// It may also be the hold of a thread that shares this one's slot.
    #[inline(always)]
    pub(crate) fn has_open_hold(self, lock: Lock<'_>) -> bool {
        self.thread_slot().addresses.iter().any(|address| address.get() == lock.address)
    }

    #[inline(always)]
    pub(super) fn close_hold(self, lock: Lock<'_>) -> EndedHold {
        let mut innermost: Option<(&Word, &OpenHold)> = None;
        for (address, hold) in self.thread_slot().holds_of(lock.address) {
            // Nested read holds end from the inside out.
            if hold.thread.get() == self.thread_key()
                && innermost.is_none_or(|(_, other)| other.since.get() <= hold.since.get())
            {
                innermost = Some((address, hold));
            }
        }
        let Some((address, hold)) = innermost else {
            let site = if lock.kind == Kind::RwLock { 0 } else { lock.site.holder() };
            return EndedHold { site, since: 0, weight: 0, is_shared: false };
        };
        let (site, since, weight) = (hold.site.get(), hold.since.get(), hold.weight.get());
        address.set(0);
        EndedHold { site, since, weight: weight >> 1, is_shared: weight & 1 != 0 }
    }

    /// Whether another thread has had this read lock since before `since`.
    pub(super) fn has_earlier_reader(self, address: u64, since: u64) -> bool {
        let (slots, mine) = (&self.file.thread_slots, self.thread_slot());
        let process = Threads::ids(self.thread_key()).0;
        let is_earlier = |&slot: &usize| {
            slots[slot].holds_of(address).any(|(_, hold)| {
                hold.since.get() < since && Threads::ids(hold.thread.get()).0 == process
            })
        };
        let last = mine.earlier_reader.get() as usize % THREAD_SLOTS;
        let found = core::iter::once(last).chain(0..THREAD_SLOTS).find(is_earlier);
        found.inspect(|&slot| mine.earlier_reader.set(slot as u64)).is_some()
    }

    /// Counts a hold that ended at `now`, if it is a sample or was long. `stacks` gives the labels of
    /// its lock and its unlock.
    pub(super) fn add_hold(
        self,
        entry: Entry,
        kind: Kind,
        hold: EndedHold,
        now: u64,
        stacks: impl FnOnce() -> [u16; 2],
    ) {
        let EndedHold { since, is_shared, .. } = hold;
        let time = now.saturating_sub(since);
        let weight = if time >= LONG_HOLD { 1 } else { hold.weight };
        if since == 0 || weight == 0 {
            return;
        }
        let activity = if is_shared { Activity::SharedHold } else { Activity::Hold };
        self.add_interval(activity, kind, entry.id, since..now, stacks);

        let old = self.plan(entry, is_shared);
        let mut plan = Plan { shift: MAX_SHIFT, ..old };
        if old.times == 0 {
            plan.times = self.file.hold_times_used.add(1).min(HOLD_TIMES as u64) as u16 + 1;
        }
        if let Some(times) = self.file.hold_times.get(usize::from(plan.times) - 1) {
            if old.times == 0 {
                times.since.set(since);
                times.subject.set(u64::from(entry.id) << 1 | u64::from(is_shared));
            }
            times.buckets[HoldTimes::bucket(time)].add(weight);
            times.longest.raise_to(time);
            let holds = times.holds.add(weight).wrapping_add(weight);
            let mean = times.ticks.add(weight * time).wrapping_add(weight * time) / holds.max(1);
            let gap = (times.samples.add(1) / RAMP).min(TICKS_PER_SAMPLE / mean.max(1));
            plan.shift = gap.max(1).ilog2().min(MAX_SHIFT);
        }
        if plan != old {
            self.set_plan(entry, is_shared, plan);
        }
    }
}
