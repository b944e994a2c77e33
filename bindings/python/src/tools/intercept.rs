//! Puts a hook in front of a function or a method that is written in C.
//!
//! Every reference to one, such as the bound method that `take = lock.acquire` saved, calls through
//! the same `PyMethodDef`. The hook takes the place of the C function there, so no call bypasses it.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering::Release};

use pyo3::exceptions::PySystemError;
use pyo3::ffi::{self, PyMethodDef, PyObject};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyCFunction;

use crate::hooks;

unsafe extern "C" {
    fn PyMethod_New(function: *mut PyObject, first: *mut PyObject) -> *mut PyObject;
}

struct Slot {
    definition: *mut PyMethodDef,
    /// A copy of `definition` from before the hook.
    original: PyMethodDef,
    hook: Py<PyAny>,
    /// Subinterpreters share the definition, and must not see our objects.
    interpreter: *mut ffi::PyInterpreterState,
}

// SAFETY: never changed, and its pointers are to static data or only compared.
unsafe impl Send for Slot {}
// SAFETY: as above.
unsafe impl Sync for Slot {}

/// What follows `self` in a call. A function has one to three, by its flags; the rest are unused
/// registers. CPython itself relies on that for methods with no arguments.
type Word = MaybeUninit<*mut PyObject>;
type Entry = unsafe extern "C" fn(*mut PyObject, Word, Word, Word) -> *mut PyObject;

macro_rules! entries {
    ($($slot:literal)*) => { &[$(entry::<$slot>),*] };
}

/// C passes a function no context, so each slot has its own.
const ENTRIES: &[Entry] =
    entries!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
static SLOTS: [OnceLock<Slot>; ENTRIES.len()] = [const { OnceLock::new() }; _];

unsafe extern "C" fn entry<const SLOT: usize>(
    this: *mut PyObject,
    first: Word,
    second: Word,
    third: Word,
) -> *mut PyObject {
    // SAFETY: the interpreter calls this as it would the original.
    unsafe { SLOTS[SLOT].wait().call(this, [first, second, third]) }
}

impl Slot {
    /// # Safety
    /// The thread must be attached, and `this` fit the function. The result is a new reference, or
    /// null with an error set.
    unsafe fn bind(&'static self, this: *mut PyObject) -> *mut PyObject {
        // SAFETY: the caller's promise. CPython only reads a definition.
        unsafe { ffi::PyCFunction_NewEx((&raw const self.original).cast_mut(), this, null_mut()) }
    }

    /// # Safety
    /// As for [`Self::bind`], and `words` must be the arguments that the function's flags ask for.
    #[inline(never)]
    unsafe fn call(&'static self, this: *mut PyObject, words: [Word; 3]) -> *mut PyObject {
        let has = |flag| self.original.ml_flags & flag != 0;
        // SAFETY: the caller's promise; only the words that the flags name are read.
        unsafe {
            let mut callable = self.bind(this);
            let is_ours = ffi::PyInterpreterState_Get() == self.interpreter;
            if !callable.is_null() && is_ours && hooks::is_on() {
                let original = callable;
                callable = PyMethod_New(self.hook.as_ptr(), original);
                ffi::Py_DECREF(original);
            }
            if callable.is_null() {
                return null_mut();
            }
            let word = |at: usize| words[at].assume_init();
            let outcome = match (has(ffi::METH_FASTCALL), has(ffi::METH_KEYWORDS)) {
                (true, has_names) => {
                    let names = if has_names { word(2) } else { null_mut() };
                    ffi::PyObject_Vectorcall(callable, word(0).cast(), word(1).addr(), names)
                }
                (false, true) => ffi::PyObject_Call(callable, word(0), word(1)),
                (false, false) if has(ffi::METH_O) => ffi::PyObject_CallOneArg(callable, word(0)),
                // A tuple, or null for no arguments.
                (false, false) => ffi::PyObject_CallObject(callable, word(0)),
            };
            ffi::Py_DECREF(callable);
            outcome
        }
    }
}

fn definition_of(function: &Bound<'_, PyAny>) -> Option<*mut PyMethodDef> {
    let object = function.as_ptr();
    // SAFETY: each cast follows the check of the type.
    unsafe {
        let definition = if ffi::Py_TYPE(object) == &raw mut ffi::PyMethodDescr_Type {
            (*object.cast::<ffi::PyMethodDescrObject>()).d_method
        } else {
            (*function.cast::<PyCFunction>().ok()?.as_ptr().cast::<ffi::PyCFunctionObject>()).m_ml
        };
        // Such a method is also passed its class.
        ((*definition).ml_flags & ffi::METH_METHOD == 0).then_some(definition)
    }
}

/// `method` of `object`, without its hook.
pub fn unhooked<'py>(
    method: &Bound<'py, PyAny>,
    object: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyAny>> {
    let bound = method.call_method1(intern!(method.py(), "__get__"), (object,))?;
    let definition = definition_of(method);
    let mut slots = SLOTS.iter().map_while(OnceLock::get);
    match slots.find(|slot| Some(slot.definition) == definition) {
        // SAFETY: `__get__` has checked the type of `object`.
        Some(slot) => unsafe {
            Bound::from_owned_ptr_or_err(method.py(), slot.bind(object.as_ptr()))
        },
        None => Ok(bound),
    }
}

/// Have each call of `function` during a recording go to `hook(original, *arguments)`, or undo that.
///
/// For a method, `original` is bound. A function keeps the first hook that it was given. Its
/// definition must be in writable memory, as the standard library's are.
#[pyfunction]
fn intercept(function: &Bound<'_, PyAny>, hook: &Bound<'_, PyAny>, is_on: bool) -> PyResult<()> {
    let refusal = || PySystemError::new_err(format!("rlock cannot intercept {function}"));
    let definition = definition_of(function).ok_or_else(refusal)?;
    // SAFETY: a static definition, and the thread is attached.
    let (original, interpreter) = unsafe { (*definition, ffi::PyInterpreterState_Get()) };
    let new = || Slot { definition, original, hook: hook.clone().unbind(), interpreter };
    let mut slots = SLOTS.iter().map(|slot| slot.get_or_init(new)).zip(ENTRIES);
    let (slot, &entry) = slots.find(|it| it.0.definition == definition).ok_or_else(refusal)?;
    // SAFETY: an aligned pointer to a function, and either value takes the same arguments.
    unsafe {
        let original = slot.original.ml_meth.PyCFunction as *mut c_void;
        let target = if is_on { entry as *mut c_void } else { original };
        // Release: without the GIL, another thread may call the entry at once.
        AtomicPtr::from_ptr((&raw mut (*definition).ml_meth).cast()).store(target, Release);
    }
    Ok(())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(intercept, module)?)
}
