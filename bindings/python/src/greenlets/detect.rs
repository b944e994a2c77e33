//! Whether `_thread` has been patched, at a cost that an uncontended acquire can bear.
//!
//! Both libraries replace `_thread.get_ident`. Looking it up would cost more than the lock, so a
//! look that finds the original holds until the module's dictionary changes.

use std::sync::OnceLock;

use pyo3::prelude::*;
use pyo3::types::{PyCFunction, PyDict};
use pyo3::{ffi, intern};

pub use changes::is_known_to_be_off;

/// `vars(_thread)`.
static NAMES: OnceLock<Py<PyDict>> = OnceLock::new();

pub fn install(py: Python<'_>) -> PyResult<()> {
    if NAMES.set(py.import("_thread")?.dict().unbind()).is_ok() {
        changes::watch(names(py));
    }
    Ok(())
}

fn names(py: Python<'_>) -> &Bound<'_, PyDict> {
    NAMES.get().expect("set on import").bind(py)
}

/// Whether greenlets stand in for threads.
#[inline]
pub fn is_on(py: Python<'_>) -> bool {
    !is_known_to_be_off() && greenlet_module(py).is_some()
}

/// `greenlet`, while [`is_on`].
#[cold]
pub fn greenlet_module(py: Python<'_>) -> Option<Bound<'_, PyAny>> {
    // SAFETY: no preconditions.
    if unsafe { ffi::Py_IsInitialized() } == 0 {
        // The interpreter is exiting, and no greenlet will run again.
        return None;
    }
    if !is_replaced(names(py)) {
        changes::note_original();
        return None;
    }
    loaded(py, intern!(py, "greenlet"))
}

/// A module, if it has been imported.
pub fn loaded<'py>(py: Python<'py>, name: impl IntoPyObject<'py>) -> Option<Bound<'py, PyAny>> {
    // SAFETY: attached. The result is the borrowed `sys.modules`.
    let modules = unsafe { Borrowed::from_ptr(py, ffi::PyImport_GetModuleDict()) };
    modules.cast::<PyDict>().ok()?.get_item(name).ok()?
}

fn is_replaced(names: &Bound<'_, PyDict>) -> bool {
    let function = names.get_item(intern!(names.py(), "get_ident"));
    matches!(function, Ok(Some(function)) if !function.is_instance_of::<PyCFunction>())
}

/// The patched library's own lock, a wait for which blocks the calling greenlet alone.
pub fn new_held_lock(py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
    let lock = names(py).as_any().get_item(intern!(py, "allocate_lock"))?.call0()?;
    lock.call_method0(intern!(py, "acquire"))?;
    Ok(lock)
}

/// A dictionary has a version, which each change renews. Relaxed throughout: under the GIL.
#[cfg(not(Py_3_12))]
mod changes {
    use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

    use super::*;

    static VERSION: AtomicPtr<u64> = AtomicPtr::new(std::ptr::from_ref(&u64::MAX).cast_mut());
    /// The last version in which the function was the original.
    static ORIGINAL: AtomicU64 = AtomicU64::new(0);

    pub fn watch(names: &Bound<'_, PyDict>) {
        let names = names.as_ptr().cast::<ffi::PyDictObject>();
        // SAFETY: a dictionary.
        VERSION.store(unsafe { &raw mut (*names).ma_version_tag }, Relaxed);
    }

    #[inline]
    fn version() -> u64 {
        // SAFETY: a constant, or a field of a dictionary that is never freed. The GIL is held.
        unsafe { VERSION.load(Relaxed).read() }
    }

    pub fn note_original() {
        ORIGINAL.store(version(), Relaxed);
    }

    #[inline]
    pub fn is_known_to_be_off() -> bool {
        version() == ORIGINAL.load(Relaxed)
    }
}

/// A dictionary calls its watchers before each change.
#[cfg(Py_3_12)]
mod changes {
    use std::ffi::c_int;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use pyo3::ffi::PyObject;

    use super::*;

    type Watcher =
        unsafe extern "C" fn(c_int, *mut PyObject, *mut PyObject, *mut PyObject) -> c_int;

    unsafe extern "C" {
        fn PyDict_AddWatcher(watcher: Watcher) -> c_int;
    }

    /// Relaxed throughout: whatever starts a greenlet is ordered after the patch.
    static UNTOUCHED: AtomicBool = AtomicBool::new(false);

    unsafe extern "C" fn on_change(
        _event: c_int,
        _names: *mut PyObject,
        key: *mut PyObject,
        _value: *mut PyObject,
    ) -> c_int {
        // SAFETY: a live object, or null if the whole dictionary changes.
        let is_another = unsafe {
            !key.is_null()
                && ffi::PyUnicode_Check(key) != 0
                && ffi::PyUnicode_CompareWithASCIIString(key, c"get_ident".as_ptr()) != 0
        };
        UNTOUCHED.fetch_and(is_another, Relaxed);
        0
    }

    /// If the interpreter has no watcher to spare, every acquire looks for itself.
    pub fn watch(names: &Bound<'_, PyDict>) {
        // SAFETY: attached, and a live dictionary.
        let is_watched = unsafe {
            let watcher = PyDict_AddWatcher(on_change);
            watcher >= 0 && ffi::PyDict_Watch(watcher, names.as_ptr()) == 0
        };
        drop(PyErr::take(names.py()));
        UNTOUCHED.store(is_watched && !is_replaced(names), Relaxed);
    }

    /// The watcher runs before the change. Without the GIL a look could come in between and find the
    /// original, so no look may undo what the watcher has noted.
    pub fn note_original() {}

    #[inline]
    pub fn is_known_to_be_off() -> bool {
        UNTOUCHED.load(Relaxed)
    }
}
