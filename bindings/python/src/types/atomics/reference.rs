//! A pointer: any Python object, compared by identity.

use pyo3::prelude::*;
use pyo3::pyclass::CompareOp;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit};

use super::comparison;
use super::slot::{Object, Slot};
use crate::object::{Init, describe};

/// A reference to any object, None too, which threads can replace atomically.
///
/// It compares objects by identity, as a processor compares pointers, so it suits linked nodes. For
/// numbers, strings and tuples, which can be equal without being the same object, use AtomicValue.
#[pyclass(module = "rlock", frozen, subclass, weakref, generic)]
#[derive(Default)]
pub struct AtomicRef {
    slot: Slot,
    started: Init<()>,
}

#[pymethods]
impl AtomicRef {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(value=None)")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    #[pyo3(signature = (value = None))]
    fn __init__(&self, value: Option<&Object<'_>>) -> PyResult<()> {
        self.started.set(|| {
            value.inspect(|value| self.store(value));
            Ok(())
        })
    }

    /// Return the object.
    fn load<'py>(&self, py: Python<'py>) -> Object<'py> {
        self.slot.load(py)
    }

    /// Replace the object.
    fn store(&self, value: &Object<'_>) {
        self.slot.swap(value);
    }

    /// Replace the object, and return the one before.
    fn swap<'py>(&self, value: &Object<'py>) -> Object<'py> {
        self.slot.swap(value)
    }

    /// Store `desired` if the object is `expected` itself, and return whether it was.
    fn compare_and_swap(&self, expected: &Object<'_>, desired: &Object<'_>) -> bool {
        self.slot.compare_exchange(expected, desired).is(expected)
    }

    /// Store `desired` if the object is `expected` itself. Return the object before, either way.
    fn compare_exchange<'py>(&self, expected: &Object<'_>, desired: &Object<'py>) -> Object<'py> {
        self.slot.compare_exchange(expected, desired)
    }

    fn __richcmp__(
        this: &Bound<'_, Self>,
        other: &Object<'_>,
        op: CompareOp,
    ) -> PyResult<Py<PyAny>> {
        comparison::compare(this, other, op, true)
    }

    fn __hash__(this: &Bound<'_, Self>) -> usize {
        comparison::hash(this)
    }

    fn __bool__(this: &Bound<'_, Self>) -> PyResult<bool> {
        comparison::refuse_truth(this)
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        describe(this, this.get().slot.summary(this.py(), "None")?)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.slot.traverse(visit)
    }

    fn __clear__(&self) {
        self.slot.clear();
    }
}
