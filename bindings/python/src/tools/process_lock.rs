//! Has a `Lock` or an `RLock` of `multiprocessing` call the hooks.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::hooks::{self, Foreign, LockId};
use crate::timeout::{Timeout, Truth};
use crate::wait;

/// Stands in for the semaphore beneath `lock`. Every process that has it gives the same `name`.
#[pyclass(module = "rlock._rlock", frozen)]
struct ProcessLock {
    semaphore: Py<PyAny>,
    foreign: Foreign,
    is_reentrant: bool,
}

impl ProcessLock {
    fn is_reentry(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.is_reentrant && self.semaphore.bind(py).call_method0("_is_mine")?.is_truthy()?)
    }

    fn take(
        &self,
        py: Python<'_>,
        block: bool,
        timeout: Option<f64>,
        is_scoped: bool,
    ) -> PyResult<bool> {
        let acquire = self.semaphore.bind(py).getattr("acquire")?;
        let limit = if block { Timeout::of_wait(py, timeout) } else { Ok(Timeout::NOW) };
        match limit {
            Ok(limit) if is_recorded(py) && !self.is_reentry(py)? => {
                wait::acquire_foreign(&self.foreign, &acquire, limit, is_scoped)
            }
            _ => acquire.call1((block, timeout))?.is_truthy(),
        }
    }

    /// Whether a release now would succeed, and free the lock.
    fn is_last_release(&self, py: Python<'_>) -> PyResult<bool> {
        let semaphore = self.semaphore.bind(py);
        if self.is_reentrant {
            return Ok(self.is_reentry(py)? && semaphore.call_method0("_count")?.eq(1)?);
        }
        semaphore.call_method0("_is_zero")?.is_truthy()
    }
}

fn is_recorded(py: Python<'_>) -> bool {
    hooks::is_on() && !hooks::is_called_by_process_queue(py)
}

#[pymethods]
impl ProcessLock {
    #[new]
    fn new(
        lock: &Bound<'_, PyAny>,
        semaphore: Py<PyAny>,
        name: &str,
        is_reentrant: bool,
    ) -> PyResult<Self> {
        let class = if is_reentrant { "multiprocessing.RLock" } else { "multiprocessing.Lock" };
        let token = BuildHasherDefault::<DefaultHasher>::default().hash_one(name);
        let foreign = Foreign::register(lock, LockId::shared(token, class))?;
        if is_recorded(lock.py()) {
            hooks::made(lock.py(), &foreign);
        }
        Ok(Self { semaphore, foreign, is_reentrant })
    }

    #[pyo3(signature = (block = Truth(true), timeout = None))]
    fn acquire(&self, py: Python<'_>, block: Truth, timeout: Option<f64>) -> PyResult<bool> {
        self.take(py, block.0, timeout, false)
    }

    fn release(&self, py: Python<'_>) -> PyResult<()> {
        if is_recorded(py) && self.is_last_release(py)? {
            hooks::releasing(py, &self.foreign);
        }
        self.semaphore.call_method0(py, "release").map(drop)
    }

    fn __enter__(&self, py: Python<'_>) -> PyResult<bool> {
        self.take(py, true, None, true)
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&self, exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.release(exception.py())
    }

    fn __getattr__(&self, py: Python<'_>, name: &str) -> PyResult<Py<PyAny>> {
        self.semaphore.getattr(py, name)
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<ProcessLock>()
}
