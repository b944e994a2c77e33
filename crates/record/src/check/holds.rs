//! Keeps the list of the locks that each thread holds.

use super::lifecycle;
use crate::format::*;
use crate::lock::Lock;
use crate::recorder::Recorder;
use crate::stack::BriefStack;

impl Recorder {
    /// Nothing here may take a lock: its unlock could free the thread's place while this uses it.
    #[inline(always)]
    pub(crate) fn note_hold(self, address: u64, what: u64, stack: &BriefStack) {
        if What::serial_in(what) == Serial::UNCHECKED {
            return;
        }
        lifecycle::arm_exit_handler();
        let threads = &self.file.threads;
        let Some(thread) = self.claim_place() else { return };
        match threads.hold_of(thread, address) {
            Some((hold, held)) if What::serial_in(held) == What::serial_in(what) => {
                return hold.depth.set(hold.depth.get() + 1);
            }
            // An earlier lock at this address went away while it was held.
            Some((hold, _)) => hold.what.set(0),
            None => {}
        }
        let Some(hold) = threads.unused_hold(thread) else {
            thread.overflow.add(1);
            return self.note_limit(Limit::Holds);
        };
        hold.frames.iter().zip(&stack.0).for_each(|(word, &frame)| word.set(frame));
        hold.label.set(0);
        hold.address.set(address);
        hold.depth.set(1);
        hold.what.set(what);
    }

    /// Returns false if this thread has no such hold.
    #[inline(always)]
    pub fn drop_hold(self, address: u64) -> bool {
        let Some(thread) = self.own_place() else { return false };
        self.file.threads.pop_hold(thread, address) || self.drop_earlier_hold(thread, address)
    }

    #[inline(never)]
    fn drop_earlier_hold(self, thread: &Thread, address: u64) -> bool {
        let Some((hold, _)) = self.file.threads.hold_of(thread, address) else { return false };
        if hold.depth.get() > 1 {
            hold.depth.set(hold.depth.get() - 1);
        } else {
            hold.what.set(0);
            self.file.threads.leave_if_idle(thread);
        }
        true
    }

    /// Drops this thread's hold, however deep.
    pub(crate) fn forget_hold(self, lock: Lock<'_>) {
        if let Some(thread) = self.own_place()
            && let Some((hold, _)) = self.file.threads.hold_of(thread, lock.address)
        {
            hold.what.set(0);
            self.file.threads.leave_if_idle(thread);
        }
    }

    /// The thread is in a cond wait, and will take `lock` again.
    pub fn will_retake(self, lock: Lock<'_>) {
        if let Some(thread) = self.own_place() {
            thread.retake.address.set(lock.address);
            thread.retake.what.set(lock.what(Access::Exclusive).pack());
            thread.retake.since.set(thread.waiting.since.get());
        }
    }

    pub(super) fn own_hold_of(self, lock: Lock<'_>) -> Option<(&'static Hold, u64)> {
        self.file.threads.hold_of(self.own_place()?, lock.address)
    }

    /// A hold of this lock by any thread of the processes that have it.
    pub(super) fn any_hold_of(self, lock: Lock<'_>) -> Option<(&'static Hold, u64)> {
        let serial = lock.what(Access::Exclusive).serial;
        if !self.checks() || serial == Serial::UNCHECKED {
            return None;
        }
        let process = Threads::ids(self.thread_key()).0;
        let has_lock = |key| is_shared_address(lock.address) || Threads::ids(key).0 == process;
        (self.file.threads.all().filter(|&(key, _)| has_lock(key)))
            .filter_map(|(_, thread)| self.file.threads.hold_of(thread, lock.address))
            .find(|&(_, held)| What::serial_in(held) == serial)
    }
}
