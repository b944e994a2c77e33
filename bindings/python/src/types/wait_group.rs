//! The wait group.

use pyo3::exceptions::{PyOverflowError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::Mutex;
use rlock_core::event::Event;
use rlock_core::toolkit::{self, CountError};

use crate::hooks::{self, Kind};
use crate::object::describe;
use crate::timeout::Timeout;
use crate::wait::{self, Queue};

/// A count of unfinished tasks, which threads can wait to see at zero.
///
/// Call add() before starting a task, and done() when it ends. It can be reused at any moment.
#[pyclass(module = "rlock", frozen, subclass, weakref)]
#[derive(Default)]
pub struct WaitGroup {
    raw: toolkit::WaitGroup,
    /// Pulsed at each zero, so a waiter learns of one even if the count has risen again.
    emptied: Event,
    queue: Queue,
    /// Keeps a change and its pulse together. It is never held across a detach.
    changing: Mutex<()>,
}

#[pymethods]
impl WaitGroup {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "()")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    fn __init__(&self) {}

    /// Add `n`, which may be negative, to the count.
    ///
    /// Raise ValueError if that would take it below zero, and OverflowError above 2**31 - 1.
    #[pyo3(signature = (n = 1))]
    fn add(&self, py: Python<'_>, n: i64) -> PyResult<()> {
        if n < 0 {
            hooks::will_wake(py, self);
        }
        let changing = self.changing.lock();
        self.raw.add(n).map_err(|error| match error {
            CountError::Negative => PyValueError::new_err(error.to_string()),
            CountError::Overflow => PyOverflowError::new_err(error.to_string()),
        })?;
        if self.raw.try_wait() {
            self.emptied.pulse();
            drop(changing);
            self.queue.wake_all(py)?;
        }
        Ok(())
    }

    /// Take one from the count. Raise ValueError if it is zero.
    fn done(&self, py: Python<'_>) -> PyResult<()> {
        self.add(py, -1)
    }

    /// Wait until the count is zero. Return False if `timeout` seconds pass first.
    #[pyo3(signature = (timeout = None))]
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let changing = self.changing.lock();
        let watch = self.emptied.watch().filter(|_| !self.raw.try_wait());
        drop(changing);
        let Some(watch) = watch else { return Ok(true) };
        let timeout = Timeout::of_wait(py, timeout)?;
        let call = hooks::before_other_wait(py, Kind::WaitGroup, self, timeout);
        call.end(wait::for_event(py, &self.queue, (&self.emptied, watch), timeout))
    }

    /// The number of unfinished tasks.
    #[getter]
    fn count(&self) -> u32 {
        self.raw.count()
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        describe(this, format_args!("count={}", this.get().count()))
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<WaitGroup>()
}
