//! Waits for a lock.

use rlock_core::sys::ticks;

use crate::format::{Access, OtherRowKey, Thread};
use crate::lock::Lock;
use crate::profile::{TimedWait, WaitStart};
use crate::recorder::Recorder;
use crate::stack::Caller;

/// A wait under way, from [`Recorder::before_wait`].
pub struct Wait {
    pub(crate) timed: TimedWait,
    address: u64,
    /// The label of where the lock was last taken.
    site: u16,
    thread: Option<&'static Thread>,
}

impl Recorder {
    #[inline(never)]
    pub(crate) fn begin_wait(
        self,
        lock: Lock<'_>,
        access: Access,
        start: WaitStart,
        caller: Caller,
    ) -> Wait {
        self.check_lease(start.since);
        // First, so that a holder who is about to unlock still sees this wait.
        let is_contention = self.profiles() && !start.is_retake;
        let contended = is_contention.then(|| self.begin_lock_wait(lock, start)).flatten();
        let (owner, site) = (lock.owner(), self.holder_label(lock));
        let stack = self.whole_stack(caller);
        let thread = self.show_blocked(start.since, |waiting| {
            waiting.address.set(lock.address);
            waiting.what.set(self.what(lock, access).pack());
            waiting.stack.set(stack.into());
            waiting.has_time_out.set(start.has_time_out.into());
            waiting.is_retake.set(start.is_retake.into());
            waiting.other_thread.set(owner.into());
            waiting.lock.set(contended.map_or(0, |entry| entry.id.into()));
            waiting.site.set(site.into());
        });
        let resumed = if start.skipped == 0 { 0 } else { ticks() };
        let Lock { address, kind, .. } = lock;
        Wait { timed: TimedWait { start, resumed, kind, stack, contended }, address, site, thread }
    }

    pub(crate) fn end_wait(self, wait: Wait, waited: bool, acquired: bool) {
        let Wait { timed, address, site: waker, thread } = wait;
        self.show_running(thread);
        if self.profiles() && !timed.start.is_retake {
            self.end_lock_wait(&timed, waited, acquired);
        } else if self.profiles() && waited {
            let TimedWait { kind, stack, start, .. } = timed;
            let key = OtherRowKey { kind, was_woken: true, takes_turns: false, stack, waker };
            self.add_other_wait(key, address, start.since);
        }
    }
}
