//! The lock under a condition.

use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::intern;
use pyo3::prelude::*;

use crate::hooks;
use crate::types::lock::Lock;
use crate::types::lockable::Lockable;
use crate::types::rlock::RLock;
use crate::wait::Contended;

/// Subclasses of ours count as foreign, so their overrides are called.
pub enum Guard {
    Plain(Py<Lock>),
    Reentrant(Py<RLock>),
    Foreign { lock: Py<PyAny>, saves: bool, knows_owner: bool },
}

/// What it takes to hold the lock again after a wait.
pub enum Hold<'a, 'py> {
    Plain(&'a Lock),
    Reentrant(&'a RLock, u64),
    Foreign(&'a Bound<'py, PyAny>, Option<Bound<'py, PyAny>>),
}

impl Guard {
    pub fn new(py: Python<'_>, lock: Option<Bound<'_, PyAny>>) -> PyResult<Self> {
        let Some(lock) = lock else {
            let lock = Py::new(py, RLock::default())?;
            hooks::made(py, lock.get());
            return Ok(Self::Reentrant(lock));
        };
        if let Ok(lock) = lock.cast_exact::<Lock>() {
            return Ok(Self::Plain(lock.clone().unbind()));
        }
        if let Ok(lock) = lock.cast_exact::<RLock>() {
            return Ok(Self::Reentrant(lock.clone().unbind()));
        }
        if !(lock.hasattr("acquire")? && lock.hasattr("release")?) {
            let class = lock.get_type().name()?;
            let message = format!("lock must have acquire() and release(), which {class} lacks");
            return Err(PyTypeError::new_err(message));
        }
        let (saves, knows_owner) = (lock.hasattr("_release_save")?, lock.hasattr("_is_owned")?);
        Ok(Self::Foreign { lock: lock.unbind(), saves, knows_owner })
    }

    pub fn object(&self) -> &Py<PyAny> {
        match self {
            Self::Plain(lock) => lock.as_any(),
            Self::Reentrant(lock) => lock.as_any(),
            Self::Foreign { lock, .. } => lock,
        }
    }

    /// `None`, here and in the next two, if the lock's own method must be called.
    #[inline(always)]
    pub fn lock_fast(&self) -> Option<bool> {
        match self {
            Self::Plain(lock) => lock.get().lock_fast(),
            Self::Reentrant(lock) => lock.get().lock_fast(),
            Self::Foreign { .. } => None,
        }
    }

    #[inline(always)]
    pub fn unlock_fast(&self) -> Option<()> {
        match self {
            Self::Plain(lock) => lock.get().unlock_fast(),
            Self::Reentrant(lock) => lock.get().unlock_fast(),
            Self::Foreign { .. } => None,
        }
    }

    #[inline]
    pub fn is_owned_natively(&self) -> Option<bool> {
        match self {
            Self::Plain(lock) => Some(lock.get().is_locked()),
            Self::Reentrant(lock) => Some(lock.get().is_owned()),
            Self::Foreign { .. } => None,
        }
    }

    /// A lock without an owner counts as the caller's whenever it is held.
    pub fn is_owned(&self, py: Python<'_>) -> PyResult<bool> {
        if let Some(owned) = self.is_owned_natively() {
            return Ok(owned);
        }
        let lock = self.object().bind(py);
        if matches!(self, Self::Foreign { knows_owner: true, .. }) {
            return lock.call_method0(intern!(py, "_is_owned"))?.is_truthy();
        }
        let was_free = lock.call_method1(intern!(py, "acquire"), (false,))?.is_truthy()?;
        if was_free {
            lock.call_method0(intern!(py, "release"))?;
        }
        Ok(!was_free)
    }

    pub fn release_all<'a, 'py>(&'a self, py: Python<'py>) -> PyResult<Hold<'a, 'py>> {
        Ok(match self {
            Self::Plain(lock) => {
                hooks::releasing_for_cond_wait(py, lock.get());
                if !lock.get().unlock() {
                    // Another thread has just released it.
                    hooks::cancel_retake(lock.get());
                    return Err(PyRuntimeError::new_err(Lock::NOT_HELD));
                }
                Hold::Plain(lock.get())
            }
            Self::Reentrant(lock) => {
                hooks::releasing_for_cond_wait(py, lock.get());
                Hold::Reentrant(lock.get(), lock.get().release_all())
            }
            Self::Foreign { lock, saves, .. } => {
                let name =
                    if *saves { intern!(py, "_release_save") } else { intern!(py, "release") };
                let saved = lock.bind(py).call_method0(name)?;
                Hold::Foreign(lock.bind(py), saves.then_some(saved))
            }
        })
    }
}

impl Hold<'_, '_> {
    /// Wakes the lock's first waiter. It is a step of its own because waking a greenlet can raise.
    pub fn wake(&self, py: Python<'_>) -> PyResult<()> {
        match self {
            Self::Plain(lock) => lock.raw().queue().wake_first(py),
            Self::Reentrant(lock, _) => lock.raw().queue().wake_first(py),
            Self::Foreign(..) => Ok(()),
        }
    }

    /// One of our locks is held again even after an error.
    pub fn restore(self, py: Python<'_>) -> PyResult<()> {
        match self {
            Self::Plain(lock) => lock.retake(py),
            Self::Reentrant(lock, depth) => lock.restore(py, depth),
            Self::Foreign(lock, None) => lock.call_method0(intern!(py, "acquire")).map(drop),
            Self::Foreign(lock, Some(saved)) => {
                lock.call_method1(intern!(py, "_acquire_restore"), (saved,)).map(drop)
            }
        }
    }
}
