//! `shared.Lock`: who may take the robust lock, and who owns it.

use std::time::Duration;

use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::Deadline;

use super::namespace::Origin;
use super::robust::{BACKSTOP_POLL, RobustLock};
use super::segment::Segment;
use super::{holds, pickling, to_python};
use crate::hooks::{self, Hooked, LockId};
use crate::object::Init;
use crate::timeout::Timeout;
use crate::types::lockable::{Lockable, lock_methods};
use crate::wait::{Contended, Queue};

/// A lock across processes that survives the death of its holder.
///
/// Processes of one user that give the same `name` get the same lock, until unlink(name); another user
/// gets PermissionError. A lock can also be inherited through fork, or pickled, with or without a name.
///
/// The thread that acquired it must release it. If that thread ends first, the lock stays held, and any
/// thread of its process may release it. If the process ends, the next acquire succeeds, and
/// `owner_died` is true.
///
/// Its users must share one pid namespace, and a thread can hold at most 2,000.
#[pyclass(module = "rlock.shared", frozen, subclass, weakref)]
#[derive(Default)]
pub struct Lock {
    segment: Init<Segment<RobustLock>>,
    origin: Origin,
    /// This process's waiters. Other processes know nothing of them.
    queue: Queue,
}

impl Hooked for Lock {
    fn id(&self) -> LockId {
        LockId::shared(self.segment.peek().map_or(0, Segment::token), "shared.Lock")
    }

    fn shared_name(&self) -> Option<&str> {
        self.segment.peek()?.name()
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
        self.segment.peek().filter(|_| !self.origin.is_left())
    }
}

fn attached() -> Python<'static> {
    // SAFETY: only Python methods ask who owns a lock. They do so attached, and keep no token.
    unsafe { Python::assume_attached() }
}

impl Contended for Lock {
    /// Another process cannot unpark a waiter.
    const WAITS_IN_CORE: Option<Duration> = Some(BACKSTOP_POLL);

    #[inline]
    fn queue(&self) -> &Queue {
        &self.queue
    }

    fn looks_free(&self) -> bool {
        self.usable().is_some_and(|lock| lock.looks_free())
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.usable().is_some_and(|lock| lock.try_take(lock.token()))
    }

    fn take_until(&self, deadline: Option<Deadline>) -> bool {
        self.usable().is_some_and(|lock| lock.take_until(lock.token(), deadline))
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
        let taken = holds::has_room() && self.try_acquire(may_wait);
        if taken {
            self.become_owner();
        }
        taken
    }

    #[inline(always)]
    fn become_owner(&self) {
        if let Some(lock) = self.segment.peek() {
            holds::add(attached(), lock);
        }
    }

    fn may_unlock(&self) -> bool {
        self.usable()
            .and_then(|lock| holds::with_callers(attached(), lock.token(), |_| ()))
            .is_some()
    }

    fn unlock(&self) -> bool {
        self.usable().is_some_and(|lock| holds::release(attached(), lock.token()))
    }

    #[inline(always)]
    fn unlock_fast(&self) -> Option<()> {
        let token = self.usable().filter(|_| !hooks::is_on())?.token();
        self.queue.if_empty(|| holds::release_latest(token).then_some(()))
    }

    fn note_exception(&self, py: Python<'_>) {
        if let Some(lock) = self.usable() {
            holds::with_callers(py, lock.token(), |hold| hold.read_during.take());
        }
    }

    fn is_locked(&self) -> bool {
        match self.usable() {
            Some(lock) => lock.is_held(lock.token()),
            None => self.segment.peek().is_some_and(|lock| !lock.looks_free()),
        }
    }

    fn prepare(&self, py: Python<'_>) -> PyResult<()> {
        if self.origin.is_left() {
            let message = "a shared lock cannot be used after a fork into another pid namespace";
            return Err(PyRuntimeError::new_err(message));
        }
        self.segment.get()?;
        holds::prepare(py)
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

        /// Whether the caller holds the lock, and an earlier holder died without releasing.
        ///
        /// What the lock guards may then be half updated, so repair it. This stays true for later
        /// holders too, until one has read it and then released without an exception.
        #[getter]
        fn owner_died(&self, py: Python<'_>) -> PyResult<bool> {
            let lock = self.segment.get()?;
            if self.origin.is_left() || !lock.owner_died() {
                return Ok(false);
            }
            let exception = holds::handled_exception(py);
            let note = |hold: &mut holds::Hold| {
                hold.read_during.get_or_insert_with(|| exception.clone().unbind());
            };
            Ok(holds::with_callers(py, lock.token(), note).is_some())
        }

        /// Both `threading.Condition` and ours look this up as they are made.
        #[getter]
        fn _release_save(&self) -> PyResult<()> {
            Err(PyTypeError::new_err(
                "a Condition cannot use a shared.Lock, since its notifications would not reach other \
                 processes: use multiprocessing.Condition",
            ))
        }

        fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyTuple>> {
            pickling::reduce(this, this.get().segment.get()?)
        }

        fn __setstate__(this: &Bound<'_, Self>, state: pickling::State<'_>) -> PyResult<()> {
            pickling::restore(this, &this.get().segment, state)
        }
    }
}
