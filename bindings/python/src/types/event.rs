//! The event.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::fastcall::fast_calls;
use crate::hooks::{self, Kind};
use crate::object::describe;
use crate::timeout::Timeout;
use crate::wait::{self, Queue};

/// A flag that threads can wait to see set, like threading.Event. It starts clear.
#[pyclass(module = "rlock", frozen, subclass, weakref, dict)]
#[derive(Default)]
pub struct Event {
    flag: rlock_core::event::Event,
    queue: Queue,
}

#[pymethods]
impl Event {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "()")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    fn __init__(&self) {}

    /// Return whether the flag is set.
    fn is_set(&self) -> bool {
        self.flag.is_set()
    }

    /// Set the flag. Every thread that waits now returns, even if clear() follows at once.
    fn set(&self, py: Python<'_>) -> PyResult<()> {
        hooks::will_wake(py, self);
        self.flag.set();
        self.queue.wake_all(py)
    }

    /// Clear the flag.
    fn clear(&self) {
        self.flag.clear();
    }

    /// Wait until the flag is set. Return False if `timeout` seconds pass first.
    #[pyo3(signature = (timeout = None))]
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let Some(watch) = self.flag.watch() else { return Ok(true) };
        let timeout = Timeout::of_wait(py, timeout)?;
        let call = hooks::before_other_wait(py, Kind::Event, self, timeout);
        call.end(wait::for_event(py, &self.queue, (&self.flag, watch), timeout))
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        describe(this, if this.get().is_set() { "set" } else { "unset" })
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    fast_calls!(module, Event, |this| {
        "is_set" [] => Some(this.is_set()),
        "set" [] => this.queue.if_empty(|| hooks::off().map(|()| this.flag.set())),
        "wait" [] => this.is_set().then_some(true),
    });
    Ok(())
}
