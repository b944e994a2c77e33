//! State that `__init__` sets.
//!
//! `__new__` ignores its arguments, so that a subclass can have a constructor of its own.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

/// A value that `__init__` sets once.
///
/// All-zero bytes are an empty one. Python 3.11 can collect garbage after it has allocated an object
/// and before pyo3 fills it in, so `__traverse__` may find only zeros.
pub struct Init<T> {
    /// Zeros are not an empty `OnceLock`. Release and acquire: `value` is set before this.
    is_set: AtomicBool,
    value: OnceLock<T>,
}

impl<T> Default for Init<T> {
    fn default() -> Self {
        Self { is_set: AtomicBool::new(false), value: OnceLock::new() }
    }
}

fn called_twice() -> PyErr {
    PyRuntimeError::new_err("__init__() was already called on this object")
}

impl<T> Init<T> {
    /// Runs `make` only if there is no value yet.
    pub fn set(&self, make: impl FnOnce() -> PyResult<T>) -> PyResult<()> {
        if self.peek().is_some() {
            return Err(called_twice());
        }
        self.value.set(make()?).map_err(|_| called_twice())?;
        self.is_set.store(true, Release);
        Ok(())
    }

    #[inline]
    pub fn peek(&self) -> Option<&T> {
        self.is_set.load(Acquire).then(|| self.value.get())?
    }

    #[inline]
    pub fn get(&self) -> PyResult<&T> {
        self.peek().ok_or_else(|| PyRuntimeError::new_err("__init__() was not called"))
    }
}
