//! Atomics, counters, semaphores, and the parts from which to build a primitive.

mod atomic;
mod counter;
mod futex;
mod parker;
pub mod sem;
mod spinsem;
mod value;
mod waitgroup;

use libc::{EINVAL, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::Deadline;

use crate::args::{self, code};
use crate::hooks::sanitizers::{self, Order};

/// Writes `value` to `place`, or returns `EINVAL` for a null pointer.
///
/// # Safety
/// `place` is null, or valid for writing a `T`.
unsafe fn put<T>(place: *mut T, value: T) -> c_int {
    if place.is_null() {
        return EINVAL;
    }
    // SAFETY: the caller's promise.
    unsafe { place.write(value) };
    0
}

/// Checks the clock and the deadline, then runs `wait`, which returns false if it timed out.
///
/// # Safety
/// `deadline` is null or valid.
unsafe fn wait_by(
    object: impl Into<sanitizers::Object>,
    clock: clockid_t,
    deadline: *const timespec,
    wait: impl FnOnce(Option<Deadline>) -> bool,
) -> c_int {
    let clock = check!(args::clock(clock));
    // SAFETY: the caller's promise.
    let deadline = check!(unsafe { args::deadline(clock, deadline) });
    sanitizers::call(object, Order::Acquire, move || code(wait(Some(deadline)), ETIMEDOUT))
}
