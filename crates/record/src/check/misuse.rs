//! Logs calls that break a lock's rules.

use core::sync::atomic::Ordering::Relaxed;

use crate::format::*;
use crate::lock::Lock;
use crate::recorder::Recorder;
use crate::stack::Caller;

impl Recorder {
    /// The thread unlocks what it is not known to hold.
    #[cold]
    pub(crate) fn drop_unknown_hold(self, lock: Lock<'_>, caller: Caller) {
        // A lock with no site was taken inline, where no hold is recorded.
        let is_unseen = lock.site.holder() == 0 && !is_shared_address(lock.address);
        if lock.what(Access::Exclusive).serial == Serial::UNCHECKED || is_unseen {
            return;
        }
        let thread = self.own_place();
        match thread.filter(|thread| thread.overflow.get() > 0) {
            Some(thread) => {
                thread.overflow.set(thread.overflow.get() - 1);
                self.file.threads.leave_if_idle(thread);
            }
            None => self.note_foreign_unlock(lock, caller),
        }
    }

    #[cold]
    fn note_foreign_unlock(self, lock: Lock<'_>, caller: Caller) {
        // With no holder in this process, the lock is free or was taken before a fork.
        if let Some((hold, what)) = self.any_hold_of(lock) {
            self.add_misuse(Event::ForeignUnlock, lock, caller, Some((hold, what)));
            hold.what.replace(what, 0);
            // Relaxed: see `Identity`.
            lock.identity.serial.store(Serial::UNCHECKED, Relaxed);
        }
    }

    /// A blocking call has failed. That is a finding if this thread is the holder.
    #[cold]
    pub fn refused(self, lock: Lock<'_>, caller: Caller) {
        if let Some(hold) = self.own_hold_of(lock) {
            self.add_misuse(Event::Relock, lock, caller, Some(hold));
        }
    }

    /// The program is destroying a lock that may be held.
    #[cold]
    pub fn will_destroy_held(self, lock: Lock<'_>, caller: Caller) {
        if let Some((hold, what)) = self.any_hold_of(lock) {
            self.add_misuse(Event::DestroyHeld, lock, caller, Some((hold, what)));
            // Only a mutex refuses, and so will still be unlocked.
            if lock.kind != Kind::Mutex {
                hold.what.replace(what, 0);
            }
        }
    }

    /// The program is unlocking a lock that nobody holds.
    #[cold]
    pub fn will_unlock_free(self, lock: Lock<'_>, caller: Caller) {
        self.add_misuse(Event::FreeUnlock, lock, caller, None);
    }

    /// The program is locking or unlocking a mutex that it has destroyed. That may have been freed
    /// too, so nothing is written to it.
    #[cold]
    pub fn will_use_destroyed(self, lock: Lock<'_>, caller: Caller) {
        let what = lock.what(Access::Exclusive).pack();
        self.log_misuse(Event::UseDestroyed, (lock.address, what, caller), None);
    }

    /// The program is destroying a cond whose waiters it has not woken.
    #[cold]
    pub fn will_destroy_awaited(self, address: u64, caller: Caller) {
        let what = What { serial: 0, label: 0, kind: Kind::Cond, access: Access::Exclusive };
        self.log_misuse(Event::DestroyAwaited, (address, what.pack(), caller), None);
    }

    /// A cond wait is about to release `lock`, which `is_free` if it is known to be.
    pub fn will_release_to_wait(self, lock: Lock<'_>, is_free: bool, caller: Caller) {
        // A hold from before a fork is in no list, and may be this thread's.
        if is_free || (self.own_hold_of(lock).is_none() && self.any_hold_of(lock).is_some()) {
            self.add_misuse(Event::WaitWithoutMutex, lock, caller, None);
        }
    }

    /// The thread asks for a lock that it holds. A nested read deadlocks if a writer queues in between.
    #[cold]
    pub(super) fn note_reentry(self, address: u64, what: u64, caller: Caller, hold: (&Hold, u64)) {
        let queues_behind_writers =
            |what| What::unpack(what).is_some_and(|it| it.access == Access::SharedBehindWriters);
        if queues_behind_writers(what) && queues_behind_writers(hold.1) {
            self.log_misuse(Event::NestedRead, (address, what, caller), Some(hold));
        }
    }

    fn add_misuse(self, event: Event, lock: Lock<'_>, caller: Caller, hold: Option<(&Hold, u64)>) {
        let what = lock.what(Access::Exclusive);
        if what.serial != Serial::UNCHECKED {
            self.log_misuse(event, (lock.address, what.pack(), caller), hold);
        }
    }

    fn log_misuse(
        self,
        event: Event,
        (address, what, caller): (u64, u64, Caller),
        hold: Option<(&Hold, u64)>,
    ) {
        let subject = [address, what, self.whole_stack(caller).into()];
        let held = hold.map(|(hold, what)| [address, what, self.label_frames(hold).into()]);
        let uses = [subject].into_iter().chain(held).flatten();
        let hash = uses.clone().fold(mix(0, event as u64), mix);
        let is_same = |record: &[Word]| record.iter().map(Word::get).eq(uses);
        if let Some(new_event) = self.new_event((event, self.thread_key()), hash, is_same)
            && let Some(start) = self.log(event, subject, held.iter().len(), held)
        {
            new_event.cache(start);
        }
    }
}
