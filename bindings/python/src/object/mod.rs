//! What every class needs as a Python object: a safe `__init__`, a `repr`, and a safe destructor.

mod init;
pub mod teardown;

use pyo3::prelude::*;
use pyo3::{PyTypeInfo, ffi};

pub use init::Init;

/// Whether a method of `object` may be other than `T`'s own: a subclass's, or an attribute, as
/// `unittest.mock` sets. `T` must be a `#[pyclass(dict)]`.
#[inline]
pub fn may_override<T: PyTypeInfo>(object: &Bound<'_, PyAny>) -> bool {
    // SAFETY: a live object. In a `T`, the offset leads to a dictionary or to null.
    !object.is_exact_instance_of::<T>()
        || unsafe {
            let offset = (*ffi::Py_TYPE(object.as_ptr())).tp_dictoffset;
            let attributes =
                object.as_ptr().byte_offset(offset).cast::<*mut ffi::PyObject>().read();
            !attributes.is_null() && ffi::PyDict_Size(attributes) != 0
        }
}

/// `<module.Class at 0x…: state>`, as `threading` writes it.
pub fn describe(object: &Bound<'_, PyAny>, state: impl std::fmt::Display) -> PyResult<String> {
    let class = object.get_type().fully_qualified_name()?;
    Ok(format!("<{class} at {:p}: {state}>", object.as_ptr()))
}
