//! The semaphores.

use pyo3::exceptions::{PyOverflowError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::{Deadline, toolkit};

use super::lockable::acquire_fast;
use crate::fastcall::fast_calls;
use crate::hooks::{self, Kind};
use crate::object::{Init, describe, may_override};
use crate::timeout::{Timeout, Truth};
use crate::wait::{self, Contended, Queue};

struct Permits {
    raw: toolkit::Semaphore,
    bound: Option<u64>,
    queue: Queue,
}

impl Permits {
    /// Whether a thread in the core's queue starves, and there is no permit to spare.
    #[inline]
    fn is_reserved_in_core(&self) -> bool {
        self.raw.has_starving_waiter() && self.raw.permits() <= 1
    }

    #[inline]
    fn put(&self, count: u64) -> bool {
        self.raw.release_bounded(count, self.bound.unwrap_or(u64::MAX)).is_ok()
    }

    /// The fast call for `release` and `__exit__`.
    #[inline]
    fn put_fast(&self) -> Option<()> {
        hooks::off()?;
        self.queue.if_empty(|| self.put(1).then_some(()))
    }
}

impl Contended for Permits {
    fn looks_free(&self) -> bool {
        !self.is_reserved_in_core() && self.raw.permits() != 0
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.raw.try_acquire()
    }

    fn take_until(&self, deadline: Option<Deadline>) -> bool {
        self.raw.acquire_until(deadline)
    }

    #[inline]
    fn queue(&self) -> &Queue {
        &self.queue
    }

    #[inline]
    fn try_barge(&self) -> bool {
        !self.is_reserved_in_core() && self.try_take()
    }

    /// Only the last permit is left to a starving waiter.
    fn has_room(&self) -> bool {
        self.raw.permits() > 1
    }
}

/// A count of permits, like threading.Semaphore.
///
/// acquire() takes one, and waits while there is none. release() puts one back.
#[pyclass(module = "rlock", frozen, subclass, weakref, dict)]
#[derive(Default)]
pub struct Semaphore(Init<Permits>);

impl Semaphore {
    fn start(&self, value: i64, bounded: bool) -> PyResult<()> {
        let value = u64::try_from(value)
            .map_err(|_| PyValueError::new_err("semaphore initial value must be >= 0"))?;
        let raw = toolkit::Semaphore::new(value);
        let bound = bounded.then_some(value);
        self.0.set(|| Ok(Permits { raw, bound, queue: Queue::default() }))
    }
}

#[pymethods]
impl Semaphore {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(value=1)")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    #[pyo3(signature = (value = 1))]
    fn __init__(&self, value: i64) -> PyResult<()> {
        self.start(value, false)
    }

    /// Take a permit, and return whether that succeeded.
    ///
    /// Wait at most `timeout` seconds (None sets no limit), or not at all if `blocking` is false.
    #[pyo3(
        signature = (blocking = Truth(true), timeout = None),
        text_signature = "($self, /, blocking=True, timeout=None)"
    )]
    fn acquire(&self, py: Python<'_>, blocking: Truth, timeout: Option<f64>) -> PyResult<bool> {
        if !blocking.0 && timeout.is_some() {
            return Err(PyValueError::new_err("can't specify timeout for non-blocking acquire"));
        }
        let permits = self.0.get()?;
        if permits.try_acquire(blocking.0) {
            return Ok(true);
        }
        if !blocking.0 {
            return Ok(false);
        }
        let timeout = Timeout::of_retries(py, timeout)?;
        let call = hooks::before_other_wait(py, Kind::Semaphore, self, timeout);
        // A call whose time is up takes a free permit, even if it is reserved.
        Ok(call.end(wait::acquire(py, permits, timeout))? || permits.try_take())
    }

    /// Put back `n` permits, and wake up to as many waiters.
    #[pyo3(signature = (n = 1))]
    fn release(&self, py: Python<'_>, n: i64) -> PyResult<()> {
        let permits = self.0.get()?;
        hooks::will_wake(py, self);
        if n < 1 {
            Err(PyValueError::new_err("n must be one or more"))
        } else if permits.put(n.unsigned_abs()) {
            permits.queue.wake_first(py)
        } else if permits.bound.is_some() {
            Err(PyValueError::new_err("Semaphore released too many times"))
        } else {
            Err(PyOverflowError::new_err("a semaphore holds at most 2**63 - 1 permits"))
        }
    }

    /// Take a permit.
    fn __enter__(&self, py: Python<'_>) -> PyResult<bool> {
        self.acquire(py, Truth(true), None)
    }

    /// Call release().
    #[pyo3(signature = (_type, _value, _traceback, /))]
    fn __exit__(
        this: &Bound<'_, Self>,
        _type: &Bound<'_, PyAny>,
        _value: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        this.call_method0(intern!(this.py(), "release")).map(drop)
    }

    /// Private in `threading`, but widely read.
    #[getter(_value)]
    fn value(&self) -> u64 {
        self.0.peek().map_or(0, |permits| permits.raw.permits())
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        let value = this.get().value();
        match this.get().0.peek().and_then(|permits| permits.bound) {
            Some(bound) => describe(this, format_args!("value={value}/{bound}")),
            None => describe(this, format_args!("value={value}")),
        }
    }
}

/// A Semaphore that raises ValueError if a release would take it above its first value.
#[pyclass(module = "rlock", frozen, subclass, extends = Semaphore)]
pub struct BoundedSemaphore;

#[pymethods]
impl BoundedSemaphore {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(value=1)")]
    fn new(
        _args: &Bound<'_, PyTuple>,
        _kwargs: Option<&Bound<'_, PyDict>>,
    ) -> PyClassInitializer<Self> {
        PyClassInitializer::from(Semaphore::default()).add_subclass(Self)
    }

    #[pyo3(signature = (value = 1))]
    fn __init__(this: &Bound<'_, Self>, value: i64) -> PyResult<()> {
        this.as_super().get().start(value, true)
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    fast_calls!(module, Semaphore, |this, object| {
        "acquire" args @ ([] | [_]) => {
            let permits = this.0.peek()?;
            acquire_fast(args, |blocking| permits.try_acquire(blocking))
        },
        "__enter__" [] => this.0.peek()?.try_acquire(true).then_some(true),
        "release" [] => this.0.peek()?.put_fast(),
        "__exit__" [_, _, _] => {
            let overrides =
                may_override::<Semaphore>(object) && may_override::<BoundedSemaphore>(object);
            this.0.peek().filter(|_| !overrides)?.put_fast()
        },
    });
    module.add_class::<BoundedSemaphore>()
}
