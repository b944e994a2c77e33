//! A destructor that does not recurse without bound.
//!
//! pyo3's destructor drops what an object holds on the spot. A long chain would overflow the stack.
//! So ours stands in front, keeps all that the object holds alive until pyo3's has returned, and
//! then drops it.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::mem::ManuallyDrop;
use std::sync::OnceLock;

use pyo3::exceptions::PyBaseException;
use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::PyType;

/// Destructors nested more deeply than this leave their references to an outer one.
const MAX_DEPTH: usize = 16;

/// Owned references.
type Held = Vec<*mut PyObject>;

// Neither has a destructor, so an object may die at any stage of a thread's exit.
thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static DEFERRED: RefCell<ManuallyDrop<Held>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

/// The address of each class, and the destructor that pyo3 gave it.
static DESTRUCTORS: OnceLock<Vec<(usize, ffi::destructor)>> = OnceLock::new();

/// Puts our destructor in each of the module's classes.
pub fn install(module: &Bound<'_, PyModule>) {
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
    let mut held = Held::new();
    // SAFETY: the last reference is gone, and the object's class or a base of it is in the list.
    // The object is whole until `ordinary` runs, and `keep` is given a `Held`.
    unsafe {
        let mut class = ffi::Py_TYPE(object);
        if ffi::PyType_IS_GC(class) != 0 {
            ffi::PyObject_GC_UnTrack(object.cast());
        }
        ffi::PyObject_ClearWeakRefs(object);
        let ordinary = loop {
            let mut known = DESTRUCTORS.get().into_iter().flatten();
            match known.find(|(address, _)| *address == class.addr()) {
                Some((_, ordinary)) => break ordinary,
                None => class = (*class).tp_base,
            }
        };
        if let Some(traverse) = (*class).tp_traverse.filter(|_| ffi::PyType_IS_GC(class) != 0) {
            traverse(object, keep, (&raw mut held).cast());
        }
        ordinary(object);
    }
    if !held.is_empty() {
        drop_all(held);
    }
}

unsafe extern "C" fn keep(object: *mut PyObject, held: *mut c_void) -> c_int {
    // SAFETY: a live object, and the list that `destroy` passed.
    unsafe { (*held.cast::<Held>()).push(ffi::Py_NewRef(object)) };
    0
}

fn drop_all(mut held: Held) {
    let depth = DEPTH.get();
    if depth >= MAX_DEPTH {
        return DEFERRED.with_borrow_mut(|list| list.append(&mut held));
    }
    // Counted up and down, since a `__del__` may switch greenlets.
    DEPTH.set(depth + 1);
    while let Some(object) = held.pop() {
        // SAFETY: a destructor runs attached, and the reference is owned.
        unsafe { ffi::Py_DECREF(object) };
        held.extend(DEFERRED.with_borrow_mut(|list| std::mem::take(&mut **list)));
    }
    DEPTH.set(DEPTH.get() - 1);
}
