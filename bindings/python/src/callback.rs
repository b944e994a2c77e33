//! Calls into Python code that may block or run for long.
//!
//! Before 3.14, CPython ends a daemon thread at exit with `pthread_exit`, and unwinding through
//! pyo3's frames would abort the process. These calls park the thread instead, as 3.14 does.

use std::hint::black_box;
use std::ptr::null_mut;
use std::sync::OnceLock;

use pyo3::exceptions::PyBaseException;
use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple, PyType};

unsafe extern "C-unwind" {
    fn PyObject_CallObject(callable: *mut PyObject, args: *mut PyObject) -> *mut PyObject;
    fn PyObject_RichCompareBool(left: *mut PyObject, right: *mut PyObject, op: i32) -> i32;
    fn PyObject_VectorcallMethod(
        name: *mut PyObject,
        args: *const *mut PyObject,
        count: usize,
        keywords: *mut PyObject,
    ) -> *mut PyObject;
    fn PyObject_IsTrue(object: *mut PyObject) -> i32;
    fn PyObject_ClearWeakRefs(object: *mut PyObject);
    fn Py_DecRef(object: *mut PyObject);
}

/// Hides a function from the optimiser, which may believe pyo3 that it never unwinds.
macro_rules! opaque {
    ($function:ident($($argument:tt),*)) => {
        black_box::<unsafe extern "C-unwind" fn($($argument),*) -> _>($function)
    };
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
    // It makes no tuple or bound method out here, where that could start the garbage collector.
    let all: Vec<_> = std::iter::once(object).chain(args).map(Bound::as_ptr).collect();
    let function = opaque!(PyObject_VectorcallMethod(_, _, _, _));
    // SAFETY: live objects, and a result that is a new reference or null with an error set.
    unsafe {
        let result =
            parking_on_exit(|| function(name.as_ptr(), all.as_ptr(), all.len(), null_mut()));
        Bound::from_owned_ptr_or_err(object.py(), result)
    }
}

/// `bool(object)`.
pub fn is_true(object: &Bound<'_, PyAny>) -> PyResult<bool> {
    // SAFETY: a live object.
    match parking_on_exit(|| unsafe { opaque!(PyObject_IsTrue(_))(object.as_ptr()) }) {
        -1 => Err(PyErr::fetch(object.py())),
        truth => Ok(truth != 0),
    }
}

/// Drops a reference that may be the last, and so may run `__del__`.
pub fn discard(object: Option<Bound<'_, PyAny>>) {
    let object = object.map_or(null_mut(), Bound::into_ptr);
    // SAFETY: an owned reference, or null.
    parking_on_exit(|| unsafe { opaque!(Py_DecRef(_))(object) });
}

/// The address of each class, and the destructor that pyo3 gave it.
static DESTRUCTORS: OnceLock<Vec<(usize, ffi::destructor)>> = OnceLock::new();

/// Makes the callbacks of weak references run before pyo3's destructors, and not inside them.
pub fn guard_destructors(module: &Bound<'_, PyModule>) {
    let values = module.dict().values();
    let classes = values.iter().filter_map(|value| value.cast_into::<PyType>().ok());
    // An exception class is CPython's own work, and its destructor would call itself through ours.
    let classes =
        classes.filter(|class| !class.is_subclass_of::<PyBaseException>().unwrap_or(true));
    // SAFETY: the module's own classes, which live for good and have no instances yet.
    DESTRUCTORS.get_or_init(|| unsafe {
        let weak = classes
            .map(|class| class.as_type_ptr())
            .filter(|&class| (*class).tp_weaklistoffset != 0);
        weak.filter_map(|class| Some((class.addr(), (*class).tp_dealloc.replace(destroy)?)))
            .collect()
    });
}

unsafe extern "C" fn destroy(object: *mut PyObject) {
    // SAFETY: the last reference is gone, and the object's class or a base of it is in the list.
    unsafe {
        let mut class = ffi::Py_TYPE(object);
        if ffi::PyType_IS_GC(class) != 0 {
            ffi::PyObject_GC_UnTrack(object.cast());
        }
        parking_on_exit(|| opaque!(PyObject_ClearWeakRefs(_))(object));
        loop {
            let mut known = DESTRUCTORS.get().into_iter().flatten();
            if let Some((_, ordinary)) = known.find(|(address, _)| *address == class.addr()) {
                return ordinary(object);
            }
            class = (*class).tp_base;
        }
    }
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
