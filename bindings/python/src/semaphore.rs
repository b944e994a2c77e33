//! The semaphores.

use pyo3::exceptions::{PyOverflowError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::{Deadline, toolkit};

use crate::green::Line;
use crate::init::{Init, describe, may_override};
use crate::locks::{acquire_at_once, releases_alone};
use crate::shortcut::shortcuts;
use crate::timeout::{Timeout, Truth};
use crate::wait::{self, Claims, Contested};
use crate::watch::{self, Awaited, Kind};

struct Permits {
    raw: toolkit::Semaphore,
    bound: Option<u64>,
    claims: Claims,
}

impl Permits {
    /// Whether a thread in the core's queue starves, and there is no permit to spare.
    #[inline]
    fn is_spoken_for(&self) -> bool {
        self.raw.has_starving_waiter() && self.raw.permits() <= 1
    }

    #[inline]
    fn put(&self, count: u64) -> bool {
        self.raw.release_bounded(count, self.bound.unwrap_or(u64::MAX)).is_ok()
    }
}

impl Contested for Permits {
    fn looks_free(&self) -> bool {
        !self.is_spoken_for() && self.raw.permits() != 0
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.raw.try_acquire()
    }

    fn take_until(&self, deadline: Option<Deadline>) -> bool {
        self.raw.acquire_until(deadline)
    }

    #[inline]
    fn claims(&self) -> &Claims {
        &self.claims
    }

    /// Only the last permit is left to an overdue waiter.
    #[inline]
    fn must_give_way(&self) -> bool {
        self.claims.stand() && self.raw.permits() <= 1
    }

    #[inline]
    fn try_in_turn(&self) -> bool {
        !self.is_spoken_for() && !self.must_give_way() && self.try_take()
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
        self.0.set(|| Ok(Permits { raw, bound, claims: Claims::default() }))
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
        let wait = || {
            let timeout = Timeout::of_retries(py, timeout)?;
            let wait = || wait::contend(py, Line::of(permits), permits, timeout);
            Awaited::new(Kind::Semaphore, self).wait(py, timeout, wait)
        };
        // A call that cannot wait any longer does not give way to an overdue waiter.
        Ok(permits.try_in_turn() || blocking.0 && wait()? || permits.try_take())
    }

    /// Put back `n` permits, and wake up to as many waiters.
    #[pyo3(signature = (n = 1))]
    fn release(&self, py: Python<'_>, n: i64) -> PyResult<()> {
        let permits = self.0.get()?;
        watch::will_wake(py, self);
        if n < 1 {
            Err(PyValueError::new_err("n must be one or more"))
        } else if permits.put(n.unsigned_abs()) {
            Line::of(permits).wake(py)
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
    shortcuts!(module, Semaphore, |this, object| {
        "acquire" args @ ([] | [_]) => {
            let permits = this.0.peek()?;
            acquire_at_once(args, |blocking| permits.try_first(blocking))
        },
        "__enter__" [] => this.0.peek()?.try_in_turn().then_some(true),
        "release" [] => (releases_alone() && this.0.peek()?.put(1)).then_some(()),
        "__exit__" [_, _, _] => {
            let overrides =
                may_override::<Semaphore>(object) && may_override::<BoundedSemaphore>(object);
            (!overrides && releases_alone() && this.0.peek()?.put(1)).then_some(())
        },
    });
    module.add_class::<BoundedSemaphore>()
}
