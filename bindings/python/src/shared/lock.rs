//! `shared.Lock`: who may take the robust lock, and who owns it.

use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::Deadline;

use super::namespace::Home;
use super::robust::RobustLock;
use super::segment::Segment;
use super::{holds, pickling, to_python};
use crate::greenlets;
use crate::hooks::{self, Hooked, LockId};
use crate::object::Init;
use crate::timeout::Timeout;
use crate::types::lockable::{Lockable, lock_methods};
use crate::wait::{Contended, POLL_PERIOD, Queue};

/// A lock across processes that survives the death of its holder.
///
/// Processes of one user that give the same `name` get the same lock, until unlink(name). A lock
/// can also be inherited through fork, or pickled, with or without a name.
///
/// The thread that acquired it must release it. If that thread or its process ends first, the
/// next acquire succeeds, and `owner_died` is true for that holder.
///
/// Its users must share one pid namespace, and a thread can hold at most 2,000.
#[pyclass(module = "rlock.shared", frozen, subclass, weakref)]
#[derive(Default)]
pub struct Lock {
    segment: Init<Segment<RobustLock>>,
    home: Home,
    /// This process's waiters. Other processes know nothing of them.
    queue: Queue,
}

impl Hooked for Lock {
    fn id(&self) -> LockId {
        LockId::shared(self.segment.peek().map_or(0, Segment::token), "shared.Lock")
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        hooks::forget(|| self.id());
    }
}

impl Lock {
    /// `None` if the lock must not be touched.
    #[inline]
    fn usable(&self) -> Option<&Segment<RobustLock>> {
        self.segment.peek().filter(|_| !self.home.is_left())
    }
}

/// `Some` if greenlets stand in for threads.
fn if_green() -> Option<Python<'static>> {
    // SAFETY: only Python methods ask who owns a lock. They do so attached, and keep no token.
    let py = unsafe { Python::assume_attached() };
    greenlets::is_on(py).then_some(py)
}

#[cold]
fn note_greenlet(lock: &Segment<RobustLock>) {
    if let Some(py) = if_green() {
        holds::set_greenlet(py, lock.token(), greenlets::current(py));
    }
}

/// For a lock that this thread holds: whether it does so for the running greenlet.
fn is_callers(lock: &Segment<RobustLock>) -> bool {
    if_green().is_none_or(|py| {
        holds::greenlet(py, lock.token()).map(|holder| holder.as_ptr().addr()) == greenlets::ident()
    })
}

#[cold]
fn release_as_greenlet(lock: &Segment<RobustLock>) -> bool {
    let released = is_callers(lock) && lock.release();
    if released && let Some(py) = if_green() {
        holds::set_greenlet(py, lock.token(), None);
    }
    released
}

/// The kernel hears nothing of a greenlet's end, so its own thread must look.
fn free_if_greenlet_ended(lock: &Segment<RobustLock>) {
    let Some(py) = if_green() else { return };
    let Some(holder) = holds::greenlet(py, lock.token()) else { return };
    // Otherwise the note is from before a `fork`.
    if lock.is_mine() {
        let dead = holder.getattr(intern!(py, "dead")).and_then(|dead| dead.is_truthy());
        if !dead.unwrap_or(false) {
            return;
        }
        lock.release_as_dead();
    }
    holds::set_greenlet(py, lock.token(), None);
}

impl Contended for Lock {
    /// Another process cannot unpark a waiter.
    const WAITS_IN_CORE: Option<Duration> = Some(POLL_PERIOD);

    #[inline]
    fn queue(&self) -> &Queue {
        &self.queue
    }

    fn looks_free(&self) -> bool {
        self.usable().is_some_and(|lock| lock.looks_free())
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.usable().is_some_and(|lock| lock.try_take())
    }

    fn take_until(&self, deadline: Option<Deadline>) -> bool {
        self.usable().is_some_and(|lock| lock.take_until(deadline))
    }
}

impl Lockable for Lock {
    const NOT_HELD: &str = "cannot release a shared lock that this thread does not hold";
    const PREPARES: bool = true;

    #[inline]
    fn raw(&self) -> &impl Contended {
        self
    }

    #[inline(always)]
    fn try_lock(&self, may_wait: bool) -> bool {
        let taken = self.try_acquire(may_wait);
        if taken && !greenlets::is_known_to_be_off() {
            self.become_owner();
        }
        taken
    }

    fn become_owner(&self) {
        self.usable().map(note_greenlet);
    }

    fn may_unlock(&self) -> bool {
        self.usable().is_some_and(|lock| lock.is_mine() && is_callers(lock))
    }

    #[inline(always)]
    fn unlock(&self) -> bool {
        let Some(lock) = self.usable() else { return false };
        if greenlets::is_known_to_be_off() { lock.release() } else { release_as_greenlet(lock) }
    }

    fn is_locked(&self) -> bool {
        match self.usable() {
            Some(lock) => {
                free_if_greenlet_ended(lock);
                lock.is_held()
            }
            None => self.segment.peek().is_some_and(|lock| !lock.looks_free()),
        }
    }

    fn prepare(&self, _py: Python<'_>) -> PyResult<()> {
        if self.home.is_left() {
            let message = "a shared lock cannot be used after a fork into another pid namespace";
            return Err(PyRuntimeError::new_err(message));
        }
        free_if_greenlet_ended(self.segment.get()?);
        if holds::are_full() { Err(PyRuntimeError::new_err(holds::TOO_MANY)) } else { Ok(()) }
    }
}

lock_methods! {
    #[pymethods]
    impl Lock {
        #[new]
        #[pyo3(signature = (*_args, **_kwargs), text_signature = "(name=None)")]
        fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
            Self::default()
        }

        #[pyo3(signature = (name = None))]
        fn __init__(&self, py: Python<'_>, name: Option<&str>) -> PyResult<()> {
            let open = || Segment::open(name, RobustLock::init);
            self.segment.set(|| open().map_err(|error| to_python(error, name)))?;
            hooks::made(py, self);
            Ok(())
        }

        /// The name, or None.
        #[getter]
        fn name(&self) -> PyResult<Option<&str>> {
            Ok(self.segment.get()?.name())
        }

        /// Whether this thread holds the lock, and the holder before it died without releasing.
        ///
        /// What the lock guards may then be half updated. Repair it before releasing.
        #[getter]
        fn owner_died(&self) -> PyResult<bool> {
            let lock = self.segment.get()?;
            Ok(!self.home.is_left() && lock.follows_dead_owner() && is_callers(lock))
        }

        fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyTuple>> {
            pickling::reduce(this, this.get().segment.get()?)
        }

        fn __setstate__(this: &Bound<'_, Self>, state: pickling::State<'_>) -> PyResult<()> {
            pickling::restore(this, &this.get().segment, state)
        }
    }
}
