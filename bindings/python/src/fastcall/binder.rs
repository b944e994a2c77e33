//! A cheaper way to bind `__enter__` and `__exit__`.
//!
//! Before 3.14 each `with` makes two bound methods, and the garbage collector's bookkeeping for
//! them costs more than the lock. An object that refers to no other cannot be part of a cycle, so
//! its bound methods need none. A *binder* stands in the class for the real descriptor and makes
//! such light ones. It leaves every other case, and all introspection, to the real one.

use std::ffi::{CStr, c_void};
use std::mem::offset_of;
use std::ptr::null_mut;

use pyo3::ffi::{self, PyObject, PyTypeObject};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyType;

/// Binders and light methods are both this. The descriptor is never freed.
#[repr(C)]
struct Method {
    base: PyObject,
    call: ffi::vectorcallfunc,
    descriptor: *mut PyObject,
    /// Owned. Null in a binder.
    this: *mut PyObject,
}

/// # Safety
/// Here and below: the thread must be attached, and `method` must be a [`Method`].
unsafe fn new(
    class: *mut PyTypeObject,
    descriptor: *mut PyObject,
    this: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: `class` is one of the two classes with this layout, whose fields are all set here.
    unsafe {
        let method = ffi::PyObject_New::<Method>(class);
        if !method.is_null() {
            ffi::Py_XINCREF(this);
            (&raw mut (*method).call).write(call);
            ((*method).descriptor, (*method).this) = (descriptor, this);
        }
        method.cast()
    }
}

unsafe extern "C" fn dealloc(method: *mut PyObject) {
    // SAFETY: the last reference is gone. An instance of a heap type owns a reference to it.
    unsafe {
        let (class, this) = (ffi::Py_TYPE(method), (*method.cast::<Method>()).this);
        ffi::PyObject_Free(method.cast());
        ffi::Py_XDECREF(this);
        ffi::Py_DECREF(class.cast());
    }
}

unsafe extern "C" fn bind(
    binder: *mut PyObject,
    this: *mut PyObject,
    class: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: `descriptor` is a method descriptor, and `this` a live object or null.
    unsafe {
        let descriptor = (*binder.cast::<Method>()).descriptor;
        let owner = (*descriptor.cast::<ffi::PyDescrObject>()).d_type;
        match LIGHT.get(Python::assume_attached()) {
            Some(light) if !this.is_null() && ffi::Py_TYPE(this) == owner => {
                new(light.as_ptr().cast(), descriptor, this)
            }
            _ => bind_really(descriptor, this, class),
        }
    }
}

unsafe fn bind_really(
    descriptor: *mut PyObject,
    this: *mut PyObject,
    class: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: method descriptors have this slot, which checks the type of `this`.
    unsafe { (*ffi::Py_TYPE(descriptor)).tp_descr_get.unwrap_unchecked()(descriptor, this, class) }
}

unsafe extern "C" fn call(
    method: *mut PyObject,
    args: *const *mut PyObject,
    count: usize,
    keywords: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: `bind` checked the type of `this`, and the flags say how to call the function.
    unsafe {
        let Method { descriptor, this, .. } = *method.cast::<Method>();
        let definition = &*(*descriptor.cast::<ffi::PyMethodDescrObject>()).d_method;
        match (definition.ml_flags, ffi::PyVectorcall_NARGS(count)) {
            (super::FASTCALL, count) if !this.is_null() => {
                (definition.ml_meth.PyCFunctionFastWithKeywords)(this, args, count, keywords)
            }
            (ffi::METH_NOARGS, 0) if !this.is_null() && keywords.is_null() => {
                (definition.ml_meth.PyCFunction)(this, null_mut())
            }
            _ => with_real(method, |real| ffi::PyObject_Vectorcall(real, args, count, keywords)),
        }
    }
}

unsafe extern "C" fn getattr(method: *mut PyObject, name: *mut PyObject) -> *mut PyObject {
    // SAFETY: live objects.
    unsafe { with_real(method, |real| ffi::PyObject_GetAttr(real, name)) }
}

/// Applies `operation` to the ordinary descriptor or bound method that `method` stands for.
#[cold]
unsafe fn with_real(
    method: *mut PyObject,
    operation: impl FnOnce(*mut PyObject) -> *mut PyObject,
) -> *mut PyObject {
    // SAFETY: binding gives a new reference, or null with an error set.
    unsafe {
        let Method { descriptor, this, .. } = *method.cast::<Method>();
        let class = (*descriptor.cast::<ffi::PyDescrObject>()).d_type;
        let real = bind_really(descriptor, this, class.cast());
        if real.is_null() {
            return real;
        }
        let result = operation(real);
        ffi::Py_DECREF(real);
        result
    }
}

static BINDER: PyOnceLock<Py<PyType>> = PyOnceLock::new();
static LIGHT: PyOnceLock<Py<PyType>> = PyOnceLock::new();

fn make_class(py: Python<'_>, name: &'static CStr, binds: bool) -> PyResult<Py<PyType>> {
    let members = Box::leak(Box::new([ffi::PyMemberDef::default(); 2]));
    members[0].name = c"__vectorcalloffset__".as_ptr();
    (members[0].type_code, members[0].flags) = (ffi::Py_T_PYSSIZET, ffi::Py_READONLY);
    members[0].offset = offset_of!(Method, call) as _;
    let mut slots = [
        (ffi::Py_tp_dealloc, dealloc as *mut c_void),
        (ffi::Py_tp_getattro, getattr as _),
        (ffi::Py_tp_call, ffi::PyVectorcall_Call as _),
        (ffi::Py_tp_members, members.as_mut_ptr().cast()),
        if binds { (ffi::Py_tp_descr_get, bind as _) } else { (0, null_mut()) },
        (0, null_mut()),
    ]
    .map(|(slot, pfunc)| ffi::PyType_Slot { slot, pfunc });
    let flags = ffi::Py_TPFLAGS_DEFAULT
        | ffi::Py_TPFLAGS_HAVE_VECTORCALL
        | ffi::Py_TPFLAGS_IMMUTABLETYPE
        | ffi::Py_TPFLAGS_DISALLOW_INSTANTIATION;
    let mut spec = ffi::PyType_Spec {
        name: name.as_ptr(),
        basicsize: size_of::<Method>() as _,
        itemsize: 0,
        flags: flags as _,
        slots: slots.as_mut_ptr(),
    };
    // SAFETY: a complete description of `Method`, whose name and members live for good.
    let class = unsafe { Bound::from_owned_ptr_or_err(py, ffi::PyType_FromSpec(&mut spec)) }?;
    Ok(class.cast_into::<PyType>()?.unbind())
}

/// Puts binders in a class whose own instances refer to no Python object but the class.
pub fn install(class: &Bound<'_, PyType>) -> PyResult<()> {
    if cfg!(Py_3_14) {
        return Ok(());
    }
    let py = class.py();
    LIGHT.get_or_try_init(py, || make_class(py, c"rlock._rlock.method", false))?;
    let binder = BINDER.get_or_try_init(py, || make_class(py, c"rlock._rlock.binder", true))?;
    for name in ["__enter__", "__exit__"] {
        let descriptor = class.getattr(name)?;
        assert!(descriptor.get_type().as_type_ptr() == &raw mut ffi::PyMethodDescr_Type);
        // SAFETY: a method descriptor; the result is a new reference, or null with an error set.
        let binder = unsafe {
            let binder = new(binder.as_ptr().cast(), descriptor.into_ptr(), null_mut());
            Bound::from_owned_ptr_or_err(py, binder)
        }?;
        class.setattr(name, binder)?;
    }
    Ok(())
}
