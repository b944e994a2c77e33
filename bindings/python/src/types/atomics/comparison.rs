//! What `==`, `<` and `hash` mean for an atomic.
//!
//! An atomic is a place, and not the value in it. Python's default would make `AtomicInt(3) == 3`
//! false without a word. Comparing the value instead would hide a load, and an atomic could no longer
//! be a dictionary's key. So a comparison that could be meant for the value raises.

use pyo3::exceptions::PyTypeError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::pyclass::CompareOp;

use super::{array::AtomicArray, reference::AtomicRef, scalar::AtomicBool, value::AtomicValue};

/// Whether `other` is a number or an atomic. The atomic integers count as numbers, by their `__int__`.
pub fn is_number_or_atomic(other: &Bound<'_, PyAny>) -> bool {
    // SAFETY: a live object. The call cannot fail.
    (unsafe { ffi::PyNumber_Check(other.as_ptr()) } != 0)
        || other.is_instance_of::<AtomicBool>()
        || other.is_instance_of::<AtomicValue>()
        || other.is_instance_of::<AtomicRef>()
        || other.is_instance_of::<AtomicArray>()
}

/// `__richcmp__`. An atomic equals itself. Otherwise this raises if `other` `could_be_value`.
pub fn compare(
    this: &Bound<'_, PyAny>,
    other: &Bound<'_, PyAny>,
    operation: CompareOp,
    could_be_value: bool,
) -> PyResult<Py<PyAny>> {
    let py = this.py();
    // Python then falls back on identity for `==` and `!=`, and refuses an ordering.
    if this.is(other) || !could_be_value {
        return Ok(py.NotImplemented());
    }
    let (this, other) = (this.get_type().name()?, other.get_type().name()?);
    let or_identity = match operation {
        CompareOp::Eq | CompareOp::Ne => ", or use `is` to ask whether it is the same atomic",
        _ => "",
    };
    let advice = format!("compare the result of its load(){or_identity}");
    Err(PyTypeError::new_err(format!("cannot compare {this} with {other}: {advice}")))
}

/// `__hash__`, by identity. The address's low bits are always zero, so they move to the top.
pub fn hash(this: &Bound<'_, PyAny>) -> usize {
    this.as_ptr().addr().rotate_right(4)
}

/// `__bool__` of an atomic that holds an object, which Python's default would make always true.
pub fn refuse_truth(this: &Bound<'_, PyAny>) -> PyResult<bool> {
    let class = this.get_type().name()?;
    Err(PyTypeError::new_err(format!("{class} has no truth value: test the result of its load()")))
}
