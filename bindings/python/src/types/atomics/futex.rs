//! `AtomicInt.wait` and `wake`: a futex on all 64 bits, for threads and greenlets.
//!
//! As in the kernel, a waiter compares the value and joins the queue under the queue's lock, and a
//! wake takes that lock. So a thread that changes the value and then wakes either finds the waiter
//! in the queue, or the waiter has seen the new value.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use pyo3::prelude::*;

use crate::hooks::{self, Kind};
use crate::timeout::Timeout;
use crate::wait::{self, Queue};

/// Returns false if the time passed with no wake.
pub fn wait(
    py: Python<'_>,
    (value, queue): (&AtomicI64, &Queue),
    expected: i64,
    timeout: Timeout,
) -> PyResult<bool> {
    let Some(place) = queue.listen_if(py, || value.load(SeqCst) == expected)? else {
        return Ok(true);
    };
    let call = hooks::before_other_wait(py, Kind::Cond, queue, timeout);
    let outcome = call.end(wait::for_notification(py, &place, timeout));
    place.end_listening(py, outcome)
}

/// Returns how many waiters it woke.
pub fn wake(py: Python<'_>, queue: &Queue, count: usize) -> PyResult<usize> {
    hooks::will_wake(py, queue);
    queue.notify_listeners(py, count)
}
