//! A Python buffer, checked to be an array of integers that atomic instructions can reach.

use std::ffi::{CStr, CString, c_void};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering::SeqCst};

use pyo3::buffer::ElementType;
use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyMemoryView};
use pyo3::{ffi, intern};

/// The type of an element.
#[derive(Clone, Copy)]
pub struct Kind {
    bytes: usize,
    signed: bool,
}

impl Kind {
    const INT64: Self = Self { bytes: 8, signed: true };

    /// Reads a format of the `struct` module.
    fn parse(format: &CStr) -> PyResult<Self> {
        let name = format.to_string_lossy();
        let kind = match ElementType::from_format(format) {
            ElementType::SignedInteger { bytes } => Self { bytes, signed: true },
            ElementType::UnsignedInteger { bytes } => Self { bytes, signed: false },
            _ => {
                let message = format!("the buffer must hold integers, not format '{name}'");
                return Err(PyTypeError::new_err(message));
            }
        };
        if name.starts_with(['>', '!']) && kind.bytes > 1 {
            return Err(PyValueError::new_err("the buffer must be in this machine's byte order"));
        }
        Ok(kind)
    }

    fn bits(self) -> u32 {
        8 * self.bytes as u32
    }

    /// The number that the low bits of `bits` stand for.
    #[inline]
    pub fn decode(self, bits: u64) -> i128 {
        let spare = 64 - self.bits();
        let high = bits << spare;
        if self.signed { (high.cast_signed() >> spare).into() } else { (high >> spare).into() }
    }

    pub fn encode(self, value: i128) -> PyResult<u64> {
        self.check(value, self.decode(value as u64) == value)
    }

    /// An amount to add, or a mask, which may be negative even for unsigned elements.
    #[inline]
    pub fn fits_delta(self, delta: i128) -> bool {
        let size = if self.signed { delta } else { delta.saturating_abs() };
        self.decode(size as u64) == size
    }

    pub fn encode_delta(self, delta: i128) -> PyResult<u64> {
        self.check(delta, self.fits_delta(delta))
    }

    fn check(self, value: i128, fits: bool) -> PyResult<u64> {
        if !fits {
            return Err(PyOverflowError::new_err(format!("{value} does not fit in {self}")));
        }
        Ok(value as u64)
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}int{}", if self.signed { "" } else { "u" }, self.bits())
    }
}

/// Whether the bytes have no type of their own, as those of `mmap` and `shared_memory` do not.
fn is_raw_memory(object: &Bound<'_, PyAny>) -> PyResult<bool> {
    let is_view = object.is_instance_of::<PyMemoryView>();
    let owner = if is_view { &object.getattr("obj")? } else { object };
    let mmap = object.py().import("mmap")?.getattr("mmap")?;
    Ok(owner.is_instance_of::<PyByteArray>() || owner.is_instance(&mmap)?)
}

/// Where a view's memory starts. pyo3's buffers refuse a scalar, which has no shape.
fn start_of(view: &Bound<'_, PyMemoryView>) -> PyResult<*mut c_void> {
    let mut buffer = ffi::Py_buffer::new();
    // SAFETY: a live object, and a buffer that is released once, if it was filled in.
    unsafe {
        if ffi::PyObject_GetBuffer(view.as_ptr(), &mut buffer, ffi::PyBUF_FULL_RO) != 0 {
            return Err(PyErr::fetch(view.py()));
        }
        let start = buffer.buf;
        ffi::PyBuffer_Release(&mut buffer);
        Ok(start)
    }
}

/// While this lives, the exporter can neither close nor move the memory.
pub struct Integers {
    /// A view of our own holds the memory. We keep no buffer of it: older interpreters'
    /// garbage collectors can crash on a cycle through a memoryview that has lent one.
    pub view: Py<PyMemoryView>,
    /// Its provenance is exposed.
    address: usize,
    pub kind: Kind,
    pub len: usize,
}

impl Integers {
    pub fn new(object: &Bound<'_, PyAny>, format: Option<&CStr>) -> PyResult<Self> {
        let view = PyMemoryView::from(object)?;
        let (py, start) = (view.py(), start_of(&view)?);
        if view.getattr(intern!(py, "readonly"))?.is_truthy()? {
            return Err(PyTypeError::new_err("the buffer is read-only"));
        }
        let own_format = CString::new(view.getattr(intern!(py, "format"))?.extract::<&str>()?)?;
        // ctypes states a byte order even for bytes.
        let is_bytes = matches!(own_format.to_bytes(), b"B" | b"<B" | b"<c");
        let kind = match format {
            Some(format) if is_bytes => Kind::parse(format)?,
            Some(_) => return Err(PyTypeError::new_err("format is only for a buffer of bytes")),
            None if is_bytes && is_raw_memory(object)? => Kind::INT64,
            None => Kind::parse(&own_format)?,
        };
        let size: usize = view.getattr(intern!(py, "nbytes"))?.extract()?;
        let item_size: usize = view.getattr(intern!(py, "itemsize"))?.extract()?;
        let problem = if !view.getattr(intern!(py, "c_contiguous"))?.is_truthy()? {
            "must be C-contiguous, not strided".into()
        } else if !is_bytes && item_size != kind.bytes || !size.is_multiple_of(kind.bytes) {
            format!("of {size} bytes does not divide into elements of {kind}")
        } else if size != 0 && !start.addr().is_multiple_of(kind.bytes) {
            format!("must be aligned to {} bytes", kind.bytes)
        } else {
            let address = start.expose_provenance();
            return Ok(Self { view: view.unbind(), address, kind, len: size / kind.bytes });
        };
        Err(PyValueError::new_err(format!("the buffer {problem}")))
    }

    /// A negative index counts from the end.
    #[inline]
    pub fn element(&self, index: i64) -> Option<Element<'_>> {
        let index = if index < 0 { index + self.len as i64 } else { index };
        let index = usize::try_from(index).ok().filter(|&index| index < self.len)?;
        Some(Element { array: self, index })
    }
}

/// Its operations take and return an element's bits, in the low end of a `u64`.
pub struct Element<'a> {
    array: &'a Integers,
    index: usize,
}

macro_rules! on_cell {
    ($element:expr, |$cell:ident| $body:expr) => {
        match $element.array.kind.bytes {
            1 => on_cell!($element, AtomicU8, $cell, $body),
            2 => on_cell!($element, AtomicU16, $cell, $body),
            4 => on_cell!($element, AtomicU32, $cell, $body),
            _ => on_cell!($element, AtomicU64, $cell, $body),
        }
    };
    ($element:expr, $atomic:ty, $cell:ident, $body:expr) => {{
        let first = std::ptr::with_exposed_provenance::<$atomic>($element.array.address);
        // SAFETY: `Integers` checked the size, alignment and index, and holds the memory.
        let $cell = unsafe { &*first.add($element.index) };
        $body
    }};
}

impl Element<'_> {
    #[inline]
    pub fn load(&self) -> u64 {
        on_cell!(self, |cell| cell.load(SeqCst) as _)
    }

    pub fn swap(&self, bits: u64) -> u64 {
        on_cell!(self, |cell| cell.swap(bits as _, SeqCst) as _)
    }

    /// Returns the bits before, as `Ok` if they were replaced.
    pub fn compare_exchange(&self, old: u64, new: u64) -> Result<u64, u64> {
        on_cell!(self, |cell| {
            let outcome = cell.compare_exchange(old as _, new as _, SeqCst, SeqCst);
            outcome.map(|bits| bits as _).map_err(|bits| bits as _)
        })
    }

    pub fn fetch_add(&self, bits: u64) -> u64 {
        on_cell!(self, |cell| cell.fetch_add(bits as _, SeqCst) as _)
    }

    pub fn fetch_sub(&self, bits: u64) -> u64 {
        on_cell!(self, |cell| cell.fetch_sub(bits as _, SeqCst) as _)
    }

    pub fn fetch_or(&self, bits: u64) -> u64 {
        on_cell!(self, |cell| cell.fetch_or(bits as _, SeqCst) as _)
    }

    pub fn fetch_and(&self, bits: u64) -> u64 {
        on_cell!(self, |cell| cell.fetch_and(bits as _, SeqCst) as _)
    }

    pub fn fetch_xor(&self, bits: u64) -> u64 {
        on_cell!(self, |cell| cell.fetch_xor(bits as _, SeqCst) as _)
    }

    /// Returns the new bits.
    #[inline]
    pub fn add(&self, bits: u64) -> u64 {
        on_cell!(self, |cell| cell.fetch_add(bits as _, SeqCst).wrapping_add(bits as _) as _)
    }
}
