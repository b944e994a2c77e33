//! Calls into Python code that may block or run for long.
//!
//! Before 3.14, CPython ends a daemon thread at exit with `pthread_exit`, and unwinding through
//! pyo3's frames would abort the process. These calls park the thread instead, as 3.14 does.

use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

unsafe extern "C-unwind" {
    fn PyObject_CallObject(callable: *mut PyObject, args: *mut PyObject) -> *mut PyObject;
    fn PyObject_RichCompareBool(left: *mut PyObject, right: *mut PyObject, op: i32) -> i32;
}

fn parking_on_exit<T>(call: impl FnOnce() -> T) -> T {
    struct Park;
    impl Drop for Park {
        fn drop(&mut self) {
            loop {
                std::thread::park();
            }
        }
    }
    let park = Park;
    let result = call();
    std::mem::forget(park);
    result
}

pub fn call<'py>(
    callable: &Bound<'py, PyAny>,
    args: &[Bound<'py, PyAny>],
) -> PyResult<Bound<'py, PyAny>> {
    let args = PyTuple::new(callable.py(), args)?;
    // SAFETY: live objects, and a result that is a new reference or null with an error set.
    unsafe {
        let result = parking_on_exit(|| PyObject_CallObject(callable.as_ptr(), args.as_ptr()));
        Bound::from_owned_ptr_or_err(callable.py(), result)
    }
}

pub fn call_method<'py>(
    object: &Bound<'py, PyAny>,
    name: &Bound<'py, PyString>,
    args: &[Bound<'py, PyAny>],
) -> PyResult<Bound<'py, PyAny>> {
    call(&object.getattr(name)?, args)
}

/// `left is right or left == right`.
pub fn equal(left: &Bound<'_, PyAny>, right: &Bound<'_, PyAny>) -> PyResult<bool> {
    // SAFETY: live objects.
    let compare = || unsafe { PyObject_RichCompareBool(left.as_ptr(), right.as_ptr(), ffi::Py_EQ) };
    match parking_on_exit(compare) {
        -1 => Err(PyErr::fetch(left.py())),
        equal => Ok(equal != 0),
    }
}
