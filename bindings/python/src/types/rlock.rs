//! The mutex, with an owner and a depth.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::sys;

use super::lock::Mutex;
use super::lockable::{Lockable, add_lock, lock_methods};
use crate::timeout::Timeout;
use crate::wait::Contended;
use crate::{greenlets, hooks};

/// The thread, or the greenlet that stands in for one.
#[inline]
fn caller() -> usize {
    greenlets::ident().unwrap_or_else(|| sys::this_thread().addr())
}

/// A lock that its holder may take again, like threading.RLock.
///
/// The same thread must release it, once for each acquire.
#[pyclass(module = "rlock", frozen, subclass, weakref)]
#[derive(Default)]
pub struct RLock {
    mutex: Mutex,
    // Relaxed throughout: written under the mutex, and a thread finds its own id there only if it
    // wrote it.
    owner: AtomicUsize,
    depth: AtomicU64,
}

impl RLock {
    #[inline]
    pub fn is_owned(&self) -> bool {
        self.owner.load(Relaxed) == caller()
    }

    #[inline]
    fn own(&self, owner: usize, depth: u64) {
        self.owner.store(owner, Relaxed);
        self.depth.store(depth, Relaxed);
    }

    /// For the owner. Returns the depth that it had.
    #[inline]
    pub fn release_all(&self) -> u64 {
        let depth = self.depth.load(Relaxed);
        self.own(0, 0);
        self.mutex.release();
        depth
    }

    /// Undoes [`Self::release_all`], even if it returns an error.
    pub fn restore(&self, py: Python<'_>, depth: u64) -> PyResult<()> {
        let outcome = self.retake(py);
        self.depth.store(depth, Relaxed);
        outcome
    }
}

hooks::exclusive_lock!(RLock);

impl Lockable for RLock {
    const NOT_HELD: &str = "cannot release un-acquired lock";

    #[inline]
    fn raw(&self) -> &impl Contended {
        &self.mutex
    }

    fn may_unlock(&self) -> bool {
        self.is_owned()
    }

    fn is_held_by_caller(&self, depth: u64) -> bool {
        self.is_owned() && self.depth.load(Relaxed) >= depth
    }

    #[inline(always)]
    fn try_lock(&self, may_wait: bool) -> bool {
        let me = caller();
        if self.owner.load(Relaxed) == me {
            self.depth.store(self.depth.load(Relaxed) + 1, Relaxed);
            return true;
        }
        self.mutex.try_acquire(may_wait) && {
            self.own(me, 1);
            true
        }
    }

    fn become_owner(&self) {
        self.own(caller(), 1);
    }

    #[inline]
    fn unlock(&self) -> bool {
        if !self.is_owned() {
            return false;
        }
        match self.depth.load(Relaxed) {
            depth @ 2.. => self.depth.store(depth - 1, Relaxed),
            _ => _ = self.release_all(),
        }
        true
    }

    fn details(&self) -> String {
        format!("owner={} count={} ", self.owner.load(Relaxed), self.depth.load(Relaxed))
    }

    fn is_locked(&self) -> bool {
        !self.mutex.looks_free()
    }
}

// The private methods are those that `threading.Condition` and `logging` look for.
lock_methods! {
    #[pymethods]
    impl RLock {
        #[new]
        #[pyo3(signature = (*_args, **_kwargs), text_signature = "()")]
        fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
            Self::default()
        }

        fn __init__(&self, py: Python<'_>) {
            hooks::made(py, self);
        }

        fn _is_owned(&self) -> bool {
            self.is_owned()
        }

        fn _recursion_count(&self) -> u64 {
            if self.is_owned() { self.depth.load(Relaxed) } else { 0 }
        }

        fn _release_save(&self, py: Python<'_>) -> PyResult<u32> {
            if !self.is_owned() {
                return Err(PyRuntimeError::new_err(Self::NOT_HELD));
            }
            let depth = self.depth.load(Relaxed).try_into()?;
            hooks::releasing_for_cond_wait(py, self);
            self.release_all();
            self.mutex.queue().wake_first(py)?;
            Ok(depth)
        }

        fn _acquire_restore(&self, py: Python<'_>, depth: u32) -> PyResult<()> {
            if depth == 0 {
                return Err(PyValueError::new_err("depth must come from _release_save()"));
            }
            self.restore(py, depth.into())
        }

        fn _at_fork_reinit(&self) {
            hooks::reset(self);
            self.own(0, 0);
            self.mutex.reset();
        }
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    add_lock!(module, RLock);
    Ok(())
}
