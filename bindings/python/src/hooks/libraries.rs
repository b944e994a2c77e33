//! The hooks for locks that are written in Python, such as `asyncio`'s and `filelock`'s. `task` is
//! the id of the virtual thread that stands for a task, or `None` for the calling thread.
//!
//! A time-out or another task can cancel any wait of a task, and a process that we do not know may
//! have any of the other locks. So these waits are recorded as timed, and never make a hang alone.

use pyo3::prelude::*;

use super::sessions::as_task;
use super::{Kind, LockId, OtherWait, begin_other_wait, in_each, name_new_locks};
use super::{read_whole_if_new, stack};

/// More tasks than these may wait unrecorded, since the recording has room for only so many threads.
const MAX_WAITS: usize = 256;

/// Comes before a call that could wait for ever.
pub fn acquiring(py: Python<'_>, id: LockId, task: Option<u32>, must_wait: bool) {
    let stack = stack(py);
    read_whole_if_new(id, &stack, task);
    as_task(task, |session| {
        session.note_order(id, &stack, true);
        if must_wait && session.waits.len() < MAX_WAITS {
            session.before_wait(id, &stack, false, false);
        }
    });
    name_new_locks(py);
}

/// Follows any call to acquire, also if the task was cancelled.
pub fn acquired(py: Python<'_>, id: LockId, task: Option<u32>, is_taken: bool) {
    let stack = is_taken.then(|| stack(py));
    as_task(task, |session| {
        session.end_wait(id.address, is_taken);
        stack.iter().for_each(|stack| session.acquired(id, stack));
    });
}

/// Any task may release, and `wait_for` acquires in a task of its own.
pub fn task_releasing(py: Python<'_>, id: LockId, task: u32) {
    let mut is_unseen = false;
    as_task(Some(task), |session| is_unseen |= session.may_have_earlier_hold(id));
    let stack = is_unseen.then(|| stack(py));
    as_task(Some(task), |session| {
        stack.iter().for_each(|stack| session.end_earlier_hold(id, stack));
        session.reset(id);
    });
}

/// An event loop is about to wait with no time-out. If it `has_input`, the wait may end by itself.
pub fn before_idle_loop<'py>(event_loop: &Bound<'py, PyAny>, has_input: bool) -> OtherWait<'py> {
    let object = (Kind::Event, event_loop.as_ptr().addr() as u64);
    let wait = begin_other_wait(event_loop.py(), object, !has_input, 0);
    in_each(|session| session.limit_latest_wait());
    wait
}
