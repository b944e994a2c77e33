//! Adds a wait to the row of its thread and stack.

use core::ops::Range;

use crate::format::mix;
use crate::recorder::Recorder;

impl Recorder {
    /// `skipped` is the waits and ticks that this wait stands for, if it is a sample.
    pub(super) fn add_thread_wait(self, stack: u16, wait: Range<u64>, skipped: Option<(u64, u64)>) {
        let (table, thread) = (&self.file.thread_rows, self.thread_key());
        let Some((place, is_new)) = table.index.claim(mix(mix(0, thread), stack.into()).max(1))
        else {
            table.dropped.add(1);
            return;
        };
        let (row, (waits, ticks)) = (&table.rows[place], skipped.unwrap_or_default());
        row.waits.add(waits + 1);
        row.ticks.add(ticks + wait.end.saturating_sub(wait.start));
        row.last.set(wait.end);
        if is_new {
            row.first.set(wait.start);
            row.stack.set(stack.into());
            row.thread.set(thread);
        }
    }
}
