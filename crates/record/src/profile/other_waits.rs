//! Adds up waits for anything but a lock, by the stack that waited and the one that woke it.

use rlock_core::sys::ticks;

use crate::format::{Activity, OtherRowKey, SEVERAL};
use crate::recorder::Recorder;

impl Recorder {
    /// Counts a wait that has just ended.
    pub(crate) fn add_other_wait(self, key: OtherRowKey, address: u64, since: u64) {
        let (now, packed) = (ticks(), key.pack());
        let time = now.saturating_sub(since);
        self.add_interval(Activity::OtherWait, key.kind, 0, since..now, || [key.stack, 0]);
        self.add_thread_wait(key.stack, since..now, None);
        let Some((place, is_new)) = self.file.other_index.claim(packed) else {
            self.file.dropped.other_waits.add(1);
            return;
        };
        let row = &self.file.other_rows[place];
        if is_new {
            row.address.set(address);
            row.key.set(packed);
        } else if ![address, SEVERAL, 0].contains(&row.address.get()) {
            row.address.set(SEVERAL);
        }
        row.waits.add(1);
        row.ticks.add(time);
        row.longest.raise_to(time);
    }
}
