//! Keeps each thread's held locks, and logs orders and misuses. `rlock-report` reads the log, and
//! looks for cycles and hangs.

mod events;
mod lives;
mod misuse;

use core::sync::atomic::Ordering::Relaxed;

use super::{Caller, Identity, Lock, Recorder};
use crate::format::*;
pub(super) use lives::watch_lives;

/// Where a lock is being taken: return addresses, up to the first 0.
#[derive(Default)]
pub struct BriefStack([u64; BRIEF_FRAMES]);

impl BriefStack {
    #[inline(never)]
    pub(super) fn read(&mut self, caller: Caller) {
        let count = caller.walk(&mut self.0);
        if let Some(end) = self.0.get_mut(count) {
            *end = 0;
        }
    }

    /// Enough to tell one call from another, even through the wrappers of an unoptimised C++ build.
    #[inline]
    fn innermost(&self) -> impl Iterator<Item = u64> {
        self.0[..6].iter().copied()
    }
}

impl Recorder {
    pub(super) fn give_serial(self, identity: &Identity) {
        let number = (self.file.checker.serials.add(1) % u64::from(Serial::NUMBER - 1)) as u32 + 1;
        // Relaxed: the label publishes it. The first of two threads wins.
        let give = |serial| (serial & Serial::NUMBER == 0).then_some(serial | number);
        let _ = identity.serial.fetch_update(Relaxed, Relaxed, give);
    }

    /// `traits` are [`Serial::SHARED`] and [`Serial::ROBUST`]. Comes before the lock is taken.
    pub fn classify(self, lock: Lock<'_>, traits: u32) {
        // Relaxed: as for all of an identity.
        if self.checks() && lock.identity.serial.load(Relaxed) & traits != traits {
            lock.identity.serial.fetch_or(traits, Relaxed);
        }
    }

    /// Something goes unchecked.
    #[cold]
    pub(super) fn reach(self, limit: Limit) {
        self.file.checker.reached[limit as usize].add(1);
        let Dropped { events, acquires, .. } = &self.file.dropped;
        if matches!(limit, Limit::Log) { events } else { acquires }.add(1);
    }

    /// Without a place, this thread's holds and its hang would go unchecked.
    #[inline]
    pub(super) fn claim_place(self) -> Option<&'static Thread> {
        let thread = self.file.threads.claim(self.thread_key());
        if thread.is_none() && self.checks() {
            self.reach(Limit::Threads);
        }
        thread
    }

    pub(super) fn note_order(self, address: u64, what: u64, caller: Caller, stack: &BriefStack) {
        let Some(thread) = self.file.threads.find(self.thread_key()) else { return };
        let (mut hash, mut count, mut again) = (mix(mix(0, address), what), 0, None);
        self.file.threads.in_use(thread).for_each(|(hold, held)| {
            if hold.address.get() != address {
                (hash, count) = (mix(mix(hash, hold.address.get()), held), count + 1);
            } else if What::serial_in(held) == What::serial_in(what) {
                again = Some((hold, held));
            } else {
                // An earlier lock at this address went away while it was held.
                hold.what.set(0);
            }
        });
        if let Some(hold) = again {
            return self.note_again(address, what, caller, hold);
        }
        if count > 0 && What::serial_in(what) != Serial::UNCHECKED {
            let hash = stack.innermost().fold(hash, |hash, frame| hash.rotate_left(11) ^ frame);
            let is_same =
                |record: Record<'_>| self.is_order(record, thread, [address, what], stack);
            if let Some(news) = self.news(Event::Order, hash, is_same) {
                self.log_order(news, thread, count, (address, what, caller));
            }
        }
    }

    /// Whether a record asks for `wanted` from `stack`, under just the locks that `thread` holds.
    #[inline]
    fn is_order(
        self,
        mut record: Record<'_>,
        thread: &Thread,
        wanted: [u64; 2],
        stack: &BriefStack,
    ) -> bool {
        let mut next_use = || Some(([record.next()?, record.next()?], record.next()?));
        let Some((_, label)) = next_use().filter(|&(lock, _)| lock == wanted) else { return false };
        let is_next = |(hold, what): (&Hold, u64)| {
            next_use().is_some_and(|(lock, _)| lock == [hold.address.get(), what])
        };
        // If that stack found no room, this one would find none.
        let is_from_here =
            self.file.labels.get((label as usize).wrapping_sub(1)).is_none_or(|words| {
                let frames = words[1..].iter().map(Word::get).chain(core::iter::repeat(0));
                stack.innermost().zip(frames).all(|(ours, theirs)| ours == theirs)
            });
        is_from_here && self.file.threads.in_use(thread).all(is_next) && record.next().is_none()
    }

    /// Nothing here may take a lock, since that call could give up the thread's place.
    pub(super) fn note_hold(self, address: u64, what: u64, stack: &BriefStack) {
        if What::serial_in(what) == Serial::UNCHECKED {
            return;
        }
        lives::await_exit();
        let threads = &self.file.threads;
        let Some(thread) = self.claim_place() else { return };
        match threads.hold_of(thread, address) {
            Some((hold, held)) if What::serial_in(held) == What::serial_in(what) => {
                return hold.depth.set(hold.depth.get() + 1);
            }
            // As in `note_order`, which a trylock does not call.
            Some((hold, _)) => hold.what.set(0),
            None => {}
        }
        let Some(hold) = threads.vacancy(thread) else {
            thread.overflow.add(1);
            return self.reach(Limit::Holds);
        };
        hold.frames.iter().zip(&stack.0).for_each(|(word, &frame)| word.set(frame));
        hold.label.set(0);
        hold.address.set(address);
        hold.depth.set(1);
        hold.what.set(what);
    }

    /// Returns false if this thread has no such hold.
    pub(super) fn drop_hold(self, address: u64) -> bool {
        let Some(thread) = self.file.threads.find(self.thread_key()) else { return false };
        let Some((hold, _)) = self.file.threads.hold_of(thread, address) else { return false };
        if hold.depth.get() > 1 {
            hold.depth.set(hold.depth.get() - 1);
        } else {
            hold.what.set(0);
            self.file.threads.leave_if_idle(thread);
        }
        true
    }

    /// The thread unlocks what it is not known to hold.
    #[cold]
    pub(super) fn drop_unknown_hold(self, lock: Lock<'_>, caller: Caller) {
        // A lock with no site was taken inline, where no hold is recorded.
        if lock.what(Access::Exclusive).serial == Serial::UNCHECKED || lock.site.holder() == 0 {
            return;
        }
        let thread = self.file.threads.find(self.thread_key());
        match thread.filter(|thread| thread.overflow.get() > 0) {
            Some(thread) => {
                thread.overflow.set(thread.overflow.get() - 1);
                self.file.threads.leave_if_idle(thread);
            }
            None => self.note_foreign_unlock(lock, caller),
        }
    }

    pub(super) fn forget_hold(self, lock: Lock<'_>) {
        if let Some(thread) = self.file.threads.find(self.thread_key())
            && let Some((hold, _)) = self.file.threads.hold_of(thread, lock.address)
        {
            hold.what.set(0);
            self.file.threads.leave_if_idle(thread);
        }
    }

    /// The program has destroyed a lock, whose orders can now give their room back.
    pub fn destroyed(self, lock: Lock<'_>) {
        let what = lock.what(Access::Exclusive);
        if self.checks() && what.serial != 0 {
            self.log(Event::Destroyed, Use { address: lock.address, what, stack: 0 }.pack(), 0, []);
        }
    }

    fn own_hold_of(self, lock: Lock<'_>) -> Option<(&'static Hold, u64)> {
        self.file.threads.hold_of(self.file.threads.find(self.thread_key())?, lock.address)
    }

    /// A hold of this lock by any thread of this process.
    fn any_hold_of(self, lock: Lock<'_>) -> Option<(&'static Hold, u64)> {
        let serial = lock.what(Access::Exclusive).serial;
        if !self.checks() || serial == Serial::UNCHECKED {
            return None;
        }
        let process = Threads::ids(self.thread_key()).0;
        (self.file.threads.all().filter(|&(key, _)| Threads::ids(key).0 == process))
            .filter_map(|(_, thread)| self.file.threads.hold_of(thread, lock.address))
            .find(|&(_, held)| What::serial_in(held) == serial)
    }

    /// For a hold of this thread's.
    fn hold_label(self, hold: &Hold) -> u16 {
        if hold.label.get() == 0 {
            hold.label.set(self.label_frames(hold).into());
        }
        hold.label.get() as u16
    }

    fn label_frames(self, hold: &Hold) -> u16 {
        let mut frames = [0; BRIEF_FRAMES];
        let count = frames.iter_mut().zip(hold.frames()).map(|(to, from)| *to = from).count();
        self.frames(&frames[..count])
    }

    /// If this wait never ends, the report will need the files that those frames are in.
    pub(super) fn map_held_frames(self, thread: &Thread) {
        self.file.threads.in_use(thread).for_each(|(hold, _)| _ = self.hold_label(hold));
    }

    /// The thread is in a cond wait, and will take `lock` again.
    pub fn will_retake(self, lock: Lock<'_>) {
        if let Some(thread) = self.file.threads.find(self.thread_key()) {
            thread.retake.address.set(lock.address);
            thread.retake.what.set(lock.what(Access::Exclusive).pack());
            thread.retake.since.set(thread.waiting.since.get());
        }
    }
}
