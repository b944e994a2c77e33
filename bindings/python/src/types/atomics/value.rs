//! One Python object of a fixed type, compared by equality.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pyclass::CompareOp;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit};

use super::comparison;
use super::slot::{Object, Slot};
use crate::object::{Init, describe};

/// A reference to one object, which threads can replace atomically.
///
/// It is empty, and load() returns None, until the first store. That store fixes the type: storing
/// None or an object of another type raises TypeError.
#[pyclass(module = "rlock", frozen, subclass, weakref, generic)]
#[derive(Default)]
pub struct AtomicValue {
    slot: Slot,
    started: Init<()>,
}

fn check_type(current: &Object<'_>, new: &Object<'_>) -> PyResult<()> {
    if new.is_none() {
        return Err(PyTypeError::new_err("an AtomicValue cannot store None"));
    }
    if current.is_none() || current.get_type().is(new.get_type()) {
        return Ok(());
    }
    let (held, given) = (current.get_type().name()?, new.get_type().name()?);
    Err(PyTypeError::new_err(format!("this AtomicValue holds {held}, not {given}")))
}

impl AtomicValue {
    /// Stores `new` if the object `matches`. Returns that object, and whether it did.
    fn replace_if<'py>(
        &self,
        new: &Object<'py>,
        matches: impl Fn(&Object<'py>) -> PyResult<bool>,
    ) -> PyResult<(Object<'py>, bool)> {
        loop {
            let current = self.slot.load(new.py());
            check_type(&current, new)?;
            let is_match = matches(&current)?;
            if !is_match || self.slot.compare_exchange(&current, new).is(&current) {
                return Ok((current, is_match));
            }
        }
    }
}

fn is_expected(current: &Object<'_>, expected: &Object<'_>) -> PyResult<bool> {
    Ok(current.is(expected) || !current.is_none() && current.eq(expected)?)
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
    fn load<'py>(&self, py: Python<'py>) -> Object<'py> {
        self.slot.load(py)
    }

    /// Replace the object.
    fn store(&self, value: &Object<'_>) -> PyResult<()> {
        self.swap(value).map(drop)
    }

    /// Replace the object, and return the one before, or None.
    fn swap<'py>(&self, value: &Object<'py>) -> PyResult<Object<'py>> {
        Ok(self.replace_if(value, |_| Ok(true))?.0)
    }

    /// Store `desired` if the object is or equals `expected`, and return whether it did.
    ///
    /// An `expected` of None matches an empty AtomicValue.
    fn compare_and_swap(&self, expected: &Object<'_>, desired: &Object<'_>) -> PyResult<bool> {
        Ok(self.replace_if(desired, |current| is_expected(current, expected))?.1)
    }

    /// Store `desired` if the object is or equals `expected`. Return the object before, either way.
    fn compare_exchange<'py>(
        &self,
        expected: &Object<'_>,
        desired: &Object<'py>,
    ) -> PyResult<Object<'py>> {
        Ok(self.replace_if(desired, |current| is_expected(current, expected))?.0)
    }

    fn __richcmp__(
        this: &Bound<'_, Self>,
        other: &Bound<'_, PyAny>,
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
        describe(this, this.get().slot.summary(this.py(), "empty")?)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.slot.traverse(visit)
    }

    fn __clear__(&self) {
        self.slot.clear();
    }
}
