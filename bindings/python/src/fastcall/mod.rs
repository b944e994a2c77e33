//! Fast calls: short paths in front of pyo3's methods, whose entry code costs more than a lock does.
//!
//! A fast call sees the positional arguments of a call without keywords. It either does the whole
//! job, or changes nothing and returns `None`; the ordinary method then runs. So errors, waits,
//! signatures and docstrings are written once, on that method. A fast call must not block on Python,
//! run Python code or drop a Python object. `greenlets::current` is the one exception.

pub mod binder;

use std::ptr::null_mut;
use std::sync::OnceLock;

use pyo3::PyClass;
use pyo3::exceptions::PySystemError;
use pyo3::ffi::{self, PyMethodDef, PyMethodDefPointer, PyObject};
use pyo3::prelude::*;
use pyo3::pyclass::boolean_struct::True;
use pyo3::types::{PyBool, PyInt};

const FASTCALL: i32 = ffi::METH_FASTCALL | ffi::METH_KEYWORDS;

/// One argument.
#[repr(transparent)]
pub struct Arg(*mut PyObject);

impl Arg {
    #[inline]
    fn object(&self) -> Borrowed<'_, '_, PyAny> {
        // SAFETY: an `Arg` exists only in a call from the interpreter, which holds the object.
        unsafe { Borrowed::from_ptr(Python::assume_attached(), self.0) }
    }

    /// The value of a plain `int` that fits.
    #[inline]
    pub fn int(&self) -> Option<i64> {
        if !self.object().is_exact_instance_of::<PyInt>() {
            return None;
        }
        let mut overflow = 0;
        // SAFETY: a live `int`, for which the call raises nothing.
        let value = unsafe { ffi::PyLong_AsLongLongAndOverflow(self.0, &mut overflow) };
        (overflow == 0).then_some(value)
    }

    #[inline]
    pub fn bool(&self) -> Option<bool> {
        self.object().cast_exact::<PyBool>().ok().map(|value| value.is_true())
    }
}

/// What a fast call can return.
pub trait Reply {
    /// A new reference, or null with an error set.
    fn into_raw(self, py: Python<'_>) -> *mut PyObject;
}

macro_rules! replies {
    ($($type:ty: |$value:pat_param, $py:ident| $raw:expr;)*) => {$(
        impl Reply for $type {
            #[inline]
            fn into_raw(self, $py: Python<'_>) -> *mut PyObject {
                let $value = self;
                $raw
            }
        }
    )*};
}

replies! {
    (): |(), py| py.None().into_ptr();
    bool: |value, py| PyBool::new(py, value).to_owned().into_ptr();
    // SAFETY: the thread is attached.
    i64: |value, _py| unsafe { ffi::PyLong_FromLongLong(value) };
}

/// An `i64` or a `u64`.
impl Reply for i128 {
    #[inline]
    fn into_raw(self, py: Python<'_>) -> *mut PyObject {
        match i64::try_from(self) {
            Ok(value) => value.into_raw(py),
            // SAFETY: the thread is attached.
            Err(_) => unsafe { ffi::PyLong_FromUnsignedLongLong(self as u64) },
        }
    }
}

impl<T> Reply for &Py<T> {
    #[inline]
    fn into_raw(self, py: Python<'_>) -> *mut PyObject {
        self.clone_ref(py).into_ptr()
    }
}

/// Implemented by [`fast_calls!`].
pub trait FastCall {
    type Class: PyClass<Frozen = True> + Sync;
    const NAME: &str;

    fn run<'a>(object: &'a Bound<'_, Self::Class>, args: &[Arg]) -> Option<impl Reply + 'a>;
    fn ordinary() -> &'static Ordinary;
}

/// The function that pyo3 made for the method.
#[derive(Default)]
pub struct Ordinary(OnceLock<Function>);

struct Function(PyMethodDefPointer);

// SAFETY: a function pointer.
unsafe impl Send for Function {}
// SAFETY: as above.
unsafe impl Sync for Function {}

impl Ordinary {
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    fn get(&self) -> PyMethodDefPointer {
        self.0.get().expect("set before the fast call is installed").0
    }
}

/// # Safety
/// The thread must be attached, and `this` an instance of the class.
#[inline]
unsafe fn attempt<S: FastCall>(this: *mut PyObject, args: &[Arg]) -> Option<*mut PyObject> {
    // SAFETY: the caller's promise.
    let this =
        unsafe { Borrowed::from_ptr(Python::assume_attached(), this).cast_unchecked::<S::Class>() };
    S::run(&this, args).map(|reply| reply.into_raw(this.py()))
}

unsafe extern "C" fn without_args<S: FastCall>(
    this: *mut PyObject,
    _: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: the descriptor checked the type of `this`, and `install` the ordinary method's flags.
    unsafe {
        attempt::<S>(this, &[])
            .unwrap_or_else(|| (S::ordinary().get().PyCFunction)(this, null_mut()))
    }
}

unsafe extern "C" fn with_args<S: FastCall>(
    this: *mut PyObject,
    args: *const *mut PyObject,
    count: ffi::Py_ssize_t,
    keywords: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: as in `without_args`. `args` holds `count` objects, and may be null if that is none.
    unsafe {
        let positional =
            if count == 0 { &[] } else { std::slice::from_raw_parts(args.cast(), count as usize) };
        if keywords.is_null()
            && let Some(reply) = attempt::<S>(this, positional)
        {
            return reply;
        }
        (S::ordinary().get().PyCFunctionFastWithKeywords)(this, args, count, keywords)
    }
}

/// Replaces the method by one with the same name, docstring and calling convention.
pub fn install<S: FastCall>(py: Python<'_>) -> PyResult<()> {
    if S::ordinary().0.get().is_some() {
        // The module is being imported again, and its classes are the same.
        return Ok(());
    }
    let class = py.get_type::<S::Class>();
    let descriptor = class.getattr(S::NAME)?;
    let unsuitable = || PySystemError::new_err(format!("{} cannot have a fast call", S::NAME));
    if descriptor.get_type().as_type_ptr() != &raw mut ffi::PyMethodDescr_Type {
        return Err(unsuitable());
    }
    // SAFETY: a method descriptor, as checked above. pyo3 never frees its definition.
    let ordinary = unsafe { *(*descriptor.as_ptr().cast::<ffi::PyMethodDescrObject>()).d_method };
    let ml_meth = match ordinary.ml_flags {
        ffi::METH_NOARGS => PyMethodDefPointer { PyCFunction: without_args::<S> },
        FASTCALL => PyMethodDefPointer { PyCFunctionFastWithKeywords: with_args::<S> },
        _ => return Err(unsuitable()),
    };
    S::ordinary().0.get_or_init(|| Function(ordinary.ml_meth));
    let definition = Box::leak(Box::new(PyMethodDef { ml_meth, ..ordinary }));
    // SAFETY: the definition lives for good; the result is a new reference, or null with an error.
    let descriptor = unsafe {
        Bound::from_owned_ptr_or_err(py, ffi::PyDescr_NewMethod(class.as_type_ptr(), definition))
    }?;
    class.setattr(S::NAME, descriptor)
}

/// Adds a class to a module, with fast calls written as `"method" [arguments] => reply`.
/// They see the Rust value, and the Python object if a second name is given.
macro_rules! fast_calls {
    ($module:expr, $class:ty, |$this:ident| $methods:tt) => {
        $crate::fastcall::fast_calls!($module, $class, |$this, _object| $methods)
    };
    (
        $module:expr, $class:ty,
        |$this:ident, $object:ident| { $($name:literal $args:pat => $reply:expr,)* }
    ) => {{
        $module.add_class::<$class>()?;
        $({
            struct Method;
            impl $crate::fastcall::FastCall for Method {
                type Class = $class;
                const NAME: &str = $name;

                #[inline]
                fn run<'a>(
                    $object: &'a Bound<'_, $class>,
                    args: &[$crate::fastcall::Arg],
                ) -> Option<impl $crate::fastcall::Reply + 'a> {
                    let $this = $object.get();
                    let $args = args else { return None };
                    $reply
                }

                fn ordinary() -> &'static $crate::fastcall::Ordinary {
                    static ORDINARY: $crate::fastcall::Ordinary = $crate::fastcall::Ordinary::new();
                    &ORDINARY
                }
            }
            $crate::fastcall::install::<Method>($module.py())?;
        })*
    }};
}
pub(crate) use fast_calls;
