//! Puts long waits and holds on the timeline.

use core::ops::Range;

use crate::format::{Activity, Interval, Kind, SHORTEST_INTERVAL};
use crate::recorder::Recorder;

impl Recorder {
    /// Adds a wait or a hold, unless it was too short. `stacks` gives its two labels.
    #[inline]
    pub(super) fn add_interval(
        self,
        activity: Activity,
        kind: Kind,
        lock: u16,
        Range { start, end }: Range<u64>,
        stacks: impl FnOnce() -> [u16; 2],
    ) {
        if end.saturating_sub(start) >= SHORTEST_INTERVAL {
            let (thread, [stack, unlock]) = (self.thread_key(), stacks());
            self.file.timeline.add(Interval {
                start,
                end,
                thread,
                activity,
                kind,
                lock,
                stack,
                unlock,
            });
        }
    }
}
