//! The condition variable, over one of our locks or any other.

mod guard;

use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit, intern};

use crate::fastcall::fast_calls;
use crate::hooks::{self, Kind};
use crate::object::{Init, may_override};
use crate::timeout::{Timeout, Truth, time_left};
use crate::wait::{self, Queue, Role};
use guard::Guard;

/// A condition variable, like threading.Condition.
///
/// `lock` is an rlock.Lock, an rlock.RLock or any other lock but a shared.Lock; the default is a new
/// RLock. Hold it to call wait(), wait_for(), notify() or notify_all(). Waiters are notified in order of
/// arrival.
#[pyclass(module = "rlock", frozen, subclass, weakref, dict)]
#[derive(Default)]
pub struct Condition {
    guard: Init<Guard>,
    queue: Queue,
}

impl Condition {
    fn owned_guard(&self, py: Python<'_>, verb: &str) -> PyResult<&Guard> {
        let guard = self.guard.get()?;
        if !guard.is_owned(py)? {
            return Err(PyRuntimeError::new_err(format!("cannot {verb} on un-acquired lock")));
        }
        Ok(guard)
    }

    fn lock_object<'a, 'py>(&'a self, py: Python<'py>) -> PyResult<&'a Bound<'py, PyAny>> {
        Ok(self.guard.get()?.object().bind(py))
    }
}

#[pymethods]
impl Condition {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(lock=None)")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    #[pyo3(signature = (lock = None))]
    fn __init__(&self, py: Python<'_>, lock: Option<Bound<'_, PyAny>>) -> PyResult<()> {
        self.guard.set(|| Guard::new(py, lock))
    }

    /// Acquire the lock; see Lock.acquire().
    #[pyo3(
        signature = (blocking = Truth(true), timeout = -1.0),
        text_signature = "($self, /, blocking=True, timeout=-1)"
    )]
    fn acquire<'py>(
        &self,
        py: Python<'py>,
        blocking: Truth,
        timeout: f64,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (lock, acquire) = (self.lock_object(py)?, intern!(py, "acquire"));
        // Some locks spell "no limit" differently.
        if timeout == -1.0 {
            return lock.call_method1(acquire, (blocking.0,));
        }
        lock.call_method1(acquire, (blocking.0, timeout))
    }

    /// Release the lock.
    fn release(&self, py: Python<'_>) -> PyResult<()> {
        self.lock_object(py)?.call_method0(intern!(py, "release")).map(drop)
    }

    /// Return whether any thread holds the lock.
    fn locked<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.lock_object(py)?.call_method0(intern!(py, "locked"))
    }

    /// Acquire the lock.
    fn __enter__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.lock_object(py)?.call_method0(intern!(py, "__enter__"))
    }

    /// Release the lock.
    #[pyo3(signature = (r#type, value, traceback, /))]
    fn __exit__<'py>(
        &self,
        py: Python<'py>,
        r#type: Bound<'py, PyAny>,
        value: Bound<'py, PyAny>,
        traceback: Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        self.lock_object(py)?.call_method1(intern!(py, "__exit__"), (r#type, value, traceback))
    }

    /// Release the lock, wait for a notification, and take the lock again.
    ///
    /// Return False if `timeout` seconds pass first. A wait that times out or is interrupted
    /// uses up no notification.
    #[pyo3(signature = (timeout = None))]
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let guard = self.owned_guard(py, "wait")?;
        let timeout = Timeout::of_wait(py, timeout)?;
        let place = self.queue.join(py, Role::Listener, Duration::ZERO)?;
        let hold = guard.release_all(py)?;
        let outcome = hold.wake(py).and_then(|()| {
            let call = hooks::before_other_wait(py, Kind::Cond, self, timeout);
            call.end(wait::for_notification(py, &place, timeout))
        });
        let outcome = place.end_listening(py, outcome);
        hold.restore(py)?;
        outcome
    }

    /// Wait until `predicate()` is true or `timeout` seconds pass, and return its last result.
    #[pyo3(signature = (predicate, timeout = None))]
    fn wait_for<'py>(
        this: &Bound<'py, Self>,
        predicate: &Bound<'py, PyAny>,
        timeout: Option<f64>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = this.py();
        let result = predicate.call0()?;
        if result.is_truthy()? {
            return Ok(result);
        }
        let deadline = Timeout::of_retries(py, timeout)?.deadline();
        loop {
            let left = deadline.map(|deadline| time_left(deadline).as_secs_f64());
            this.call_method1(intern!(py, "wait"), (left,))?;
            let result = predicate.call0()?;
            if result.is_truthy()? || deadline.is_some_and(|end| time_left(end).is_zero()) {
                return Ok(result);
            }
            // A wait that is notified at once runs no signal handler.
            py.check_signals()?;
        }
    }

    /// Wake the `n` threads that have waited longest.
    #[pyo3(signature = (n = 1))]
    fn notify(&self, py: Python<'_>, n: isize) -> PyResult<()> {
        self.owned_guard(py, "notify")?;
        hooks::will_wake(py, self);
        self.queue.notify(py, n.try_into().unwrap_or(0))
    }

    /// Wake every waiting thread.
    fn notify_all(this: &Bound<'_, Self>) -> PyResult<()> {
        let (py, condition) = (this.py(), this.get());
        if may_override::<Self>(this) {
            let everyone = condition.queue.waiting();
            return this.call_method1(intern!(py, "notify"), (everyone,)).map(drop);
        }
        condition.owned_guard(py, "notify")?;
        hooks::will_wake(py, condition);
        condition.queue.notify(py, usize::MAX)
    }

    fn _is_owned(&self, py: Python<'_>) -> PyResult<bool> {
        self.guard.get()?.is_owned(py)
    }

    fn _at_fork_reinit(&self, py: Python<'_>) -> PyResult<()> {
        self.lock_object(py)?.call_method0("_at_fork_reinit").map(drop)
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        Ok(format!("<Condition({}, {})>", self.lock_object(py)?, self.queue.waiting()))
    }

    // No `__clear__`: the lock never changes, so a cycle has a mutable link elsewhere.
    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(self.guard.peek().map(Guard::object))
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    hooks::add_class(|object| {
        // A condition over a condition is not followed.
        let lock = object.cast::<Condition>().ok()?.get().guard.peek()?.object().bind(object.py());
        hooks::id_of(Some(lock).filter(|lock| !lock.is_instance_of::<Condition>())?)
    });
    fast_calls!(module, Condition, |this| {
        "acquire" [] => this.guard.peek()?.lock_fast(),
        "__enter__" [] => this.guard.peek()?.lock_fast(),
        "release" [] => this.guard.peek()?.unlock_fast(),
        "__exit__" [_, _, _] => this.guard.peek()?.unlock_fast(),
        "notify" [] => {
            let is_owned = this.guard.peek()?.is_owned_natively()?;
            // Waiters join under the lock, so there is no race with one.
            (is_owned && this.queue.is_empty()).then_some(())
        },
    });
    Ok(())
}
