//! Atomic operations on the elements of a buffer.

use std::ffi::CString;

use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;
use pyo3::pyclass::CompareOp;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit, intern};
use rlock_core::RwLock;

use super::buffer::{Element, Integers, Kind};
use super::comparison;
use crate::fastcall::fast_calls;
use crate::object::{Init, describe};

/// Atomic operations on the integers in a writable buffer, by index.
///
/// A NumPy array, array.array, cast memoryview or ctypes object keeps its own type, and is indexed
/// as if flat. A scalar, such as multiprocessing.RawValue, has the one index 0.
/// Raw memory (mmap, SharedMemory.buf, bytearray) is read as signed 64-bit integers, unless
/// `format` names another integer type of the struct module. Over shared memory, the operations
/// are atomic across processes.
///
/// The buffer cannot be closed or resized until release(), or the end of a `with` block.
#[pyclass(module = "rlock", frozen, subclass, weakref, sequence)]
#[derive(Default)]
pub struct AtomicArray(
    /// Read-locked for each operation, so that `release` can race with none. No Python code runs
    /// under the lock.
    Init<RwLock<Option<Integers>>>,
);

impl AtomicArray {
    fn with<T>(&self, operation: impl FnOnce(&Integers) -> PyResult<T>) -> PyResult<T> {
        match &*self.0.get()?.read() {
            Some(array) => operation(array),
            None => Err(PyValueError::new_err("this AtomicArray has been released")),
        }
    }

    fn at<T>(
        &self,
        index: i64,
        operation: impl FnOnce(Element<'_>, Kind) -> PyResult<T>,
    ) -> PyResult<T> {
        self.with(|array| match array.element(index) {
            Some(element) => operation(element, array.kind),
            None => Err(PyIndexError::new_err(format!("index {index} is out of range"))),
        })
    }

    /// The fast call for `add`.
    #[inline]
    fn try_add(&self, index: i64, delta: i64) -> Option<i128> {
        let array = self.0.peek()?.read();
        let array = array.as_ref().filter(|array| array.kind.fits_delta(delta.into()))?;
        Some(array.kind.decode(array.element(index)?.add(delta.cast_unsigned())))
    }
}

#[pymethods]
impl AtomicArray {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(buffer, format=None)")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    #[pyo3(signature = (buffer, format = None))]
    fn __init__(&self, buffer: &Bound<'_, PyAny>, format: Option<&str>) -> PyResult<()> {
        let format = format.map(CString::new).transpose()?;
        self.0.set(|| Ok(RwLock::new(Some(Integers::new(buffer, format.as_deref())?))))
    }

    /// Return the element at `index`.
    fn load(&self, index: i64) -> PyResult<i128> {
        self.at(index, |element, kind| Ok(kind.decode(element.load())))
    }

    /// Set the element at `index`.
    fn store(&self, index: i64, value: i128) -> PyResult<()> {
        self.swap(index, value).map(drop)
    }

    /// Set the element at `index`, and return the value before.
    fn swap(&self, index: i64, value: i128) -> PyResult<i128> {
        self.at(index, |element, kind| Ok(kind.decode(element.swap(kind.encode(value)?))))
    }

    /// Set the element at `index` to `desired` if it is `expected`, and return whether it was.
    fn compare_and_swap(&self, index: i64, expected: i128, desired: i128) -> PyResult<bool> {
        self.at(index, |element, kind| {
            Ok(element.compare_exchange(kind.encode(expected)?, kind.encode(desired)?).is_ok())
        })
    }

    /// Set the element at `index` to `desired` if it is `expected`. Return the value before, either way.
    fn compare_exchange(&self, index: i64, expected: i128, desired: i128) -> PyResult<i128> {
        self.at(index, |element, kind| {
            let (Ok(old) | Err(old)) =
                element.compare_exchange(kind.encode(expected)?, kind.encode(desired)?);
            Ok(kind.decode(old))
        })
    }

    /// Add `delta` to the element at `index`, and return the new value. The sum wraps around.
    #[pyo3(signature = (index, delta = 1))]
    fn add(&self, index: i64, delta: i128) -> PyResult<i128> {
        self.at(index, |element, kind| Ok(kind.decode(element.add(kind.encode_delta(delta)?))))
    }

    /// Add `delta` to the element at `index`, and return the value before.
    #[pyo3(signature = (index, delta = 1))]
    fn fetch_add(&self, index: i64, delta: i128) -> PyResult<i128> {
        self.at(
            index,
            |element, kind| Ok(kind.decode(element.fetch_add(kind.encode_delta(delta)?))),
        )
    }

    /// Subtract `delta` from the element at `index`, and return the value before.
    #[pyo3(signature = (index, delta = 1))]
    fn fetch_sub(&self, index: i64, delta: i128) -> PyResult<i128> {
        self.at(
            index,
            |element, kind| Ok(kind.decode(element.fetch_sub(kind.encode_delta(delta)?))),
        )
    }

    /// Set the bits of the element at `index` that are in `mask`, and return the value before.
    fn fetch_or(&self, index: i64, mask: i128) -> PyResult<i128> {
        self.at(index, |element, kind| Ok(kind.decode(element.fetch_or(kind.encode_delta(mask)?))))
    }

    /// Clear the bits of the element at `index` that are not in `mask`, and return the value before.
    fn fetch_and(&self, index: i64, mask: i128) -> PyResult<i128> {
        self.at(index, |element, kind| Ok(kind.decode(element.fetch_and(kind.encode_delta(mask)?))))
    }

    /// Flip the bits of the element at `index` that are in `mask`, and return the value before.
    fn fetch_xor(&self, index: i64, mask: i128) -> PyResult<i128> {
        self.at(index, |element, kind| Ok(kind.decode(element.fetch_xor(kind.encode_delta(mask)?))))
    }

    /// Let go of the buffer, so that it can be closed. Later operations raise ValueError.
    fn release(&self) -> PyResult<()> {
        // Dropped after the lock is released, since that may run a `__del__`.
        let _array = self.0.get()?.write().take();
        Ok(())
    }

    /// Return this array.
    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    /// Call release().
    #[pyo3(signature = (_type, _value, _traceback, /))]
    fn __exit__(
        this: &Bound<'_, Self>,
        _type: &Bound<'_, PyAny>,
        _value: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        this.call_method0(intern!(this.py(), "release")).map(drop)
    }

    fn __richcmp__(
        this: &Bound<'_, Self>,
        other: &Bound<'_, PyAny>,
        op: CompareOp,
    ) -> PyResult<Py<PyAny>> {
        comparison::compare(this, other, op, !other.is_none())
    }

    fn __hash__(this: &Bound<'_, Self>) -> usize {
        comparison::hash(this)
    }

    fn __len__(&self) -> PyResult<usize> {
        self.with(|array| Ok(array.len))
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        let shape = this.get().with(|array| Ok(format!("{} x {}", array.len, array.kind)));
        describe(this, shape.as_deref().unwrap_or("released"))
    }

    // No `__clear__`: the view has one.
    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        let Some(array) = self.0.peek() else { return Ok(()) };
        visit.call(array.read().as_ref().map(|array| &array.view))
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    fast_calls!(module, AtomicArray, |this| {
        "add" [index, rest @ ..] => match rest {
            [] => this.try_add(index.int()?, 1),
            [delta] => this.try_add(index.int()?, delta.int()?),
            _ => None,
        },
    });
    Ok(())
}
