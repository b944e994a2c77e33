//! Time-out arguments, read as `threading` reads them.

use std::time::Duration;

use pyo3::exceptions::{PyOverflowError, PyValueError};
use pyo3::prelude::*;
use rlock_core::{Clock, Deadline, sys};

use crate::greenlets;

/// `threading.TIMEOUT_MAX`: the whole seconds in 2^63 nanoseconds.
const MAX_SECONDS: f64 = (i64::MAX / 1_000_000_000) as f64;

/// Raises `ValueError` if this interpreter's waits refuse NaN, as newer ones do.
#[cold]
fn check_nan(py: Python<'_>) -> PyResult<()> {
    // Under gevent, a wait for NaN seconds could last for ever.
    if !greenlets::is_on(py) {
        let lock = py.import("_thread")?.call_method0("allocate_lock")?;
        lock.call_method0("acquire")?;
        let condition = py.import("threading")?.call_method1("Condition", (lock,))?;
        condition.call_method1("wait", (f64::NAN,))?;
    }
    Ok(())
}

/// The time until `deadline`, or zero.
pub fn time_left(deadline: Deadline) -> Duration {
    deadline.time.saturating_sub(sys::now(Clock::Monotonic))
}

/// An argument that counts by its truth value.
pub struct Truth(pub bool);

impl FromPyObject<'_, '_> for Truth {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        object.is_truthy().map(Self)
    }
}

/// How long a call may block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timeout {
    Never,
    After(Duration),
}

impl Timeout {
    pub const NOW: Self = Self::After(Duration::ZERO);

    /// The arguments of `Lock.acquire`.
    pub fn of_lock(py: Python<'_>, Truth(blocking): Truth, seconds: f64) -> PyResult<Self> {
        if seconds == -1.0 {
            return Ok(if blocking { Self::Never } else { Self::NOW });
        }
        if seconds.is_nan() {
            return Err(PyValueError::new_err("timeout must not be NaN"));
        }
        Self::of_wait(py, Some(seconds.abs()))?;
        if !blocking {
            return Err(PyValueError::new_err("can't specify a timeout for a non-blocking call"));
        }
        if seconds < 0.0 {
            return Err(PyValueError::new_err("timeout must be -1 or a non-negative number"));
        }
        Self::of_wait(py, Some(seconds))
    }

    /// The argument of `Condition.wait`, where anything that is not above zero means no wait.
    pub fn of_wait(py: Python<'_>, seconds: Option<f64>) -> PyResult<Self> {
        match seconds {
            None => Ok(Self::Never),
            Some(seconds) if seconds.is_nan() => check_nan(py).map(|()| Self::NOW),
            Some(seconds) if seconds > MAX_SECONDS => {
                Err(PyOverflowError::new_err("timeout value is too large"))
            }
            Some(seconds) if seconds > 0.0 => Ok(Self::After(Duration::from_secs_f64(seconds))),
            Some(_) => Ok(Self::NOW),
        }
    }

    /// The argument of a call that `threading` retries until the time is up, which NaN never is.
    pub fn of_retries(py: Python<'_>, seconds: Option<f64>) -> PyResult<Self> {
        let timeout = Self::of_wait(py, seconds)?;
        Ok(if seconds.is_some_and(f64::is_nan) { Self::Never } else { timeout })
    }

    pub fn deadline(self) -> Option<Deadline> {
        match self {
            Self::Never => None,
            Self::After(time) => Some(Deadline::after(time)),
        }
    }
}
