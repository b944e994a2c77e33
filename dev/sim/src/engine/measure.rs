//! What a run measures, and when it ends.
//!
//! Rates and CPU are taken over a window: from the end of a warm-up to the end of the run. Then the
//! threads finish what they have begun. The longest wait counts all of that.

use super::state::{WARM_UP, world};
use crate::machine::{MS, Time, US};

/// Whether this thread should begin another operation.
pub fn is_running() -> bool {
    let w = &mut *world();
    let tally = &mut w.tally;
    if tally.steps >= tally.most_steps / WARM_UP {
        tally.start = tally.start.min(w.now);
    }
    if tally.steps >= tally.most_steps && w.now > tally.start {
        tally.end = tally.end.min(w.now);
    }
    w.now < tally.end
}

/// Counts one operation.
pub fn completed() {
    let w = &mut *world();
    let tally = &mut w.tally;
    tally.operations += u64::from((tally.start..tally.end).contains(&w.now));
    tally.all_operations += 1;
    tally.progress = (w.now, tally.steps);
}

/// Ends a wait that began at `start`.
pub fn waited_since(start: Time) {
    let w = &mut *world();
    w.tally.longest_wait = w.tally.longest_wait.max(w.now.saturating_sub(start));
}

pub fn report() -> [(&'static str, f64); 10] {
    let w = world();
    let tally = &w.tally;
    let window = (tally.end - tally.start) as f64;
    let for_each = |count: u64| count as f64 / tally.all_operations.max(1) as f64;
    [
        ("mops", tally.operations as f64 / window * US as f64),
        ("longest_ms", tally.longest_wait as f64 / MS as f64),
        ("cpus", tally.busy as f64 / window),
        ("transfers", for_each(w.caches.transfers)),
        ("calls", for_each(tally.system_calls)),
        ("sleeps", for_each(tally.sleeps)),
        ("switches", for_each(tally.switches)),
        ("operations", tally.all_operations as f64),
        ("share_run", tally.end as f64 / tally.planned_end as f64),
        ("steps", tally.steps as f64),
    ]
}
