//! Recorded waits in objects that are not ours, which only their own time-outs can end.

use pyo3::prelude::*;

use super::{POLL_PERIOD, check_hang};
use crate::hooks::{self, Hooked};
use crate::timeout::Timeout;

/// Calls `wait`, which returns false at its time-out. While a check may end hangs, a wait with no
/// time-out is made in slices, and raises once it is found to hang.
pub fn unless_hung(
    py: Python<'_>,
    timeout: Timeout,
    wait: impl Fn(Timeout) -> PyResult<bool>,
) -> PyResult<bool> {
    while timeout == Timeout::Never && hooks::ends_hangs() {
        if wait(Timeout::After(POLL_PERIOD))? {
            return Ok(true);
        }
        // A signal that came between two slices has interrupted neither.
        py.check_signals()?;
        check_hang()?;
    }
    wait(timeout)
}

/// Takes `lock` by its own method `acquire(blocking, timeout)`, and calls the hooks.
pub fn acquire_foreign(
    lock: &impl Hooked,
    acquire: &Bound<'_, PyAny>,
    timeout: Timeout,
    is_scoped: bool,
) -> PyResult<bool> {
    let take = |timeout| match timeout {
        Timeout::Never => acquire.call0()?.is_truthy(),
        Timeout::NOW => acquire.call1((false,))?.is_truthy(),
        Timeout::After(time) => acquire.call1((true, time.as_secs_f64()))?.is_truthy(),
    };
    let mut call = hooks::acquiring(acquire.py(), lock, timeout).scoped(is_scoped);
    if !take(Timeout::NOW)? {
        call.before_wait()?;
        let outcome = if timeout == Timeout::NOW {
            Ok(false)
        } else {
            unless_hung(acquire.py(), timeout, take)
        };
        if !matches!(outcome, Ok(true)) {
            call.gave_up(&outcome);
            return outcome;
        }
    }
    call.acquired();
    Ok(true)
}
