//! The hooks for `asyncio`. Each task has a virtual thread, whose id the caller gives.
//!
//! A time-out or another task can cancel any wait of a task. So those waits are recorded as timed,
//! and are a hang only once the whole process has stalled.

use pyo3::prelude::*;

use super::sessions::as_thread;
use super::{Kind, LockId, OtherWait, begin_other_wait, in_each, name_new_locks, stack};

/// More tasks than these may wait unrecorded, since the recording has room for only so many threads.
const MAX_WAITS: usize = 256;

pub fn acquiring(py: Python<'_>, id: LockId, thread: u32, must_wait: bool) {
    let stack = stack(py);
    as_thread(thread, |session| {
        session.register(id, &stack);
        session.note_order(id, &stack, true);
        if must_wait && session.waits.len() < MAX_WAITS {
            session.before_wait(id, &stack, false, false);
        }
    });
    name_new_locks(py);
}

/// Follows [`acquiring`], also if the task was cancelled.
pub fn acquired(py: Python<'_>, id: LockId, thread: u32, is_taken: bool) {
    let stack = is_taken.then(|| stack(py));
    as_thread(thread, |session| {
        session.end_wait(id.address, is_taken);
        stack.iter().for_each(|stack| session.acquired(id, stack));
    });
}

/// An event loop is about to wait with no time-out. If it `has_input`, the wait may end by itself.
pub fn before_idle_loop<'py>(event_loop: &Bound<'py, PyAny>, has_input: bool) -> OtherWait<'py> {
    let object = (Kind::Event, event_loop.as_ptr().addr() as u64);
    let wait = begin_other_wait(event_loop.py(), object, !has_input, 0);
    in_each(|session| session.limit_latest_wait());
    wait
}
