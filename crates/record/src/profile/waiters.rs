//! Times each wait for a lock, and adds it to the row of the stack that waited.

use rlock_core::sys::ticks;

use super::contended::Entry;
use super::spins::Sample;
use crate::format::{Activity, Kind};
use crate::lock::Lock;
use crate::recorder::Recorder;

#[derive(Clone, Copy)]
pub(crate) struct WaitStart {
    pub since: u64,
    /// If it is a sample: the number of skipped waits that it stands for.
    pub skipped: u16,
    pub has_time_out: bool,
    /// It retakes the mutex after a cond wait, which does not count as the lock's contention.
    pub is_retake: bool,
}

impl WaitStart {
    fn sample(self) -> u64 {
        Sample { skipped: self.skipped, since: self.since }.pack()
    }
}

pub(crate) struct TimedWait {
    pub start: WaitStart,
    /// For a sample: when the recorder's own work was done.
    pub resumed: u64,
    pub kind: Kind,
    pub stack: u16,
    pub contended: Option<Entry>,
}

impl TimedWait {
    /// A sample stands only for the waits that ended in a spin. Any other is recorded in full, so a
    /// sample like it would count it twice.
    #[inline]
    pub fn cancel_sample(&mut self) {
        if let Some(entry) = self.contended.filter(|_| self.start.skipped != 0) {
            entry.lock.sample.replace(self.start.sample(), 0);
        }
        self.start.skipped = 0;
    }
}

impl Recorder {
    /// Counts this thread among the lock's waiters.
    pub(crate) fn begin_lock_wait(self, lock: Lock<'_>, start: WaitStart) -> Option<Entry> {
        let entry = self.claim_entry(lock)?;
        if start.skipped != 0 {
            entry.lock.sample.set(start.sample());
        }
        if entry.is_shared() {
            // The holder may be in another process.
            lock.site.set(self.file.holders[entry.place()].site.get());
        } else {
            self.name_holder(entry, lock.owner(), lock.site.holder());
        }
        let seen_since = &self.file.holders[entry.place()].seen_since;
        if seen_since.get() == 0 {
            seen_since.replace(0, ticks());
        }
        entry.lock.add_waiter(start.since);
        Some(entry)
    }

    pub(crate) fn end_lock_wait(self, wait: &TimedWait, waited: bool, acquired: bool) {
        // An observer has emptied the tables since.
        if wait.start.since < self.file.emptied.get() {
            return;
        }
        let now = ticks();
        if let Some(entry @ Entry { lock, .. }) = wait.contended {
            let was_last = lock.remove_waiter(now);
            // The hold is over, or its unlock will find no waiter and so not clear this.
            if acquired || was_last {
                self.file.holders[entry.place()].seen_since.take();
            }
            if wait.start.skipped != 0 {
                lock.sample.replace(wait.start.sample(), 0);
            }
            // Charge the hand-off's time to the last holder, or this thread's unlock would get it.
            let last = self.file.rows.get((lock.last_row.get() as usize).wrapping_sub(1));
            if let Some(row) = last.filter(|_| acquired) {
                row.ticks.add(lock.take_uncharged(now));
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
                self.add_thread_wait(wait.stack, wait.start.since..now, sample.weight(now));
            }
            None => {
                self.file.dropped.waits.add(1);
                self.file.dropped.wait_ticks.add(time);
            }
        }
    }
}
