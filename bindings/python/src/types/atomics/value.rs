//! One Python object.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit};
use rlock_core::Mutex;

use crate::object::{Init, describe};

type Object<'py> = Bound<'py, PyAny>;

/// A reference to one object, which threads can replace atomically.
///
/// It is empty, and load() returns None, until the first store. That store fixes the type: storing
/// None or an object of another type raises TypeError.
#[pyclass(module = "rlock", frozen, subclass, weakref, generic)]
#[derive(Default)]
pub struct AtomicValue {
    /// Held only to move a reference: no Python code runs, and no object is freed, under it.
    slot: Mutex<Option<Py<PyAny>>>,
    started: Init<()>,
}

fn check_type(current: Option<&Object<'_>>, new: &Object<'_>) -> PyResult<()> {
    if new.is_none() {
        return Err(PyTypeError::new_err("an AtomicValue cannot store None"));
    }
    match current {
        Some(current) if !current.get_type().is(new.get_type()) => {
            let (held, given) = (current.get_type().name()?, new.get_type().name()?);
            Err(PyTypeError::new_err(format!("this AtomicValue holds {held}, not {given}")))
        }
        _ => Ok(()),
    }
}

impl AtomicValue {
    /// Stores `new` if the slot still holds the very object `seen`.
    fn replace(&self, seen: Option<&Object<'_>>, new: &Object<'_>) -> bool {
        let mut slot = self.slot.lock();
        let unchanged = slot.as_ref().map(Py::as_ptr) == seen.map(Bound::as_ptr);
        let _old = unchanged.then(|| slot.replace(new.clone().unbind()));
        drop(slot);
        unchanged
    }
}

#[pymethods]
impl AtomicValue {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(value=None)")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    #[pyo3(signature = (value = None))]
    fn __init__(&self, value: Option<&Object<'_>>) -> PyResult<()> {
        self.started.set(|| value.map_or(Ok(()), |value| self.store(value)))
    }

    /// Return the object, or None if there is none yet.
    fn load<'py>(&self, py: Python<'py>) -> Option<Object<'py>> {
        self.slot.lock().as_ref().map(|value| value.bind(py).clone())
    }

    /// Replace the object.
    fn store(&self, value: &Object<'_>) -> PyResult<()> {
        self.swap(value).map(drop)
    }

    /// Replace the object, and return the one before, or None.
    fn swap<'py>(&self, value: &Object<'py>) -> PyResult<Option<Object<'py>>> {
        loop {
            let current = self.load(value.py());
            check_type(current.as_ref(), value)?;
            if self.replace(current.as_ref(), value) {
                return Ok(current);
            }
        }
    }

    /// Store `desired` if the object is or equals `expected`, and return whether it did.
    ///
    /// An `expected` of None matches an empty AtomicValue.
    fn compare_and_swap(&self, expected: &Object<'_>, desired: &Object<'_>) -> PyResult<bool> {
        loop {
            let current = self.load(desired.py());
            check_type(current.as_ref(), desired)?;
            let matches = match &current {
                Some(current) => current.is(expected) || current.eq(expected)?,
                None => expected.is_none(),
            };
            if !matches || self.replace(current.as_ref(), desired) {
                return Ok(matches);
            }
        }
    }

    /// Names only the type, since the object may lead back here.
    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        match this.get().load(this.py()) {
            Some(value) => describe(this, format_args!("holds {}", value.get_type().name()?)),
            None => describe(this, "empty"),
        }
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&*self.slot.lock())
    }

    fn __clear__(&self) {
        let value = self.slot.lock().take();
        drop(value);
    }
}
