//! The private functions under `rlock.patch()`.

use pyo3::prelude::*;
use pyo3::types::PyDict;
use pyo3::{ffi, intern};

use crate::types::Condition;
use crate::types::lock::Lock;
use crate::types::rlock::RLock;
use crate::{greenlets, hooks, wait};

/// Tell the recordings that `threading`'s locks are seen from here on.
#[pyfunction]
fn note_patch() {
    hooks::sessions::with_all(|it| it.all.iter().for_each(|it| it.recorder.note_python()));
}

/// Replace each free lock of the interpreter's that nothing but `variables` refers to.
///
/// No other thread may run meanwhile, so without the GIL there must be none.
#[pyfunction]
fn replace_idle_locks(variables: &Bound<'_, PyDict>) -> PyResult<()> {
    let py = variables.py();
    let weak_references = py.import("_weakref")?.getattr("getweakrefcount")?;
    for name in variables.keys() {
        let Some(old) = variables.get_item(&name)? else { continue };
        // SAFETY: a live object, whose class has a name.
        let class = unsafe { std::ffi::CStr::from_ptr((*ffi::Py_TYPE(old.as_ptr())).tp_name) };
        let new = match class.to_bytes() {
            b"_thread.lock" => py.get_type::<Lock>().call0()?,
            b"_thread.RLock" => py.get_type::<RLock>().call0()?,
            _ => continue,
        };
        let is_idle = !weak_references.call1((&old,))?.is_truthy()?
            // From here to the swap no Python code runs, so the GIL is not let go.
            && old.repr()?.to_str()?.starts_with("<unlocked")
            && variables.get_item(&name)?.is_some_and(|value| value.is(&old))
            // SAFETY: a live object. One reference is the variable's, and one is ours.
            && unsafe { ffi::Py_REFCNT(old.as_ptr()) } == 2;
        if is_idle {
            variables.set_item(name, new)?;
        }
    }
    Ok(())
}

/// Call `original(thread, timeout)`, which is Thread.join, and record the wait.
#[pyfunction]
fn join(
    original: &Bound<'_, PyAny>,
    thread: &Bound<'_, PyAny>,
    timeout: &Bound<'_, PyAny>,
) -> PyResult<()> {
    let py = thread.py();
    let is_alive = || thread.call_method0(intern!(py, "is_alive"))?.is_truthy();
    if !hooks::is_on() || !is_alive().unwrap_or(false) {
        return original.call1((thread, timeout)).map(drop);
    }
    let id = thread.getattr(intern!(py, "native_id")).and_then(|id| id.extract());
    let id = id.ok().filter(|_| !greenlets::is_on(py)).unwrap_or(0);
    let call = hooks::before_join(thread, id, timeout.is_none());
    let wait = || {
        while timeout.is_none() && hooks::ends_hangs() && is_alive()? {
            original.call1((thread, wait::POLL_PERIOD.as_secs_f64()))?;
            wait::check_hang()?;
        }
        original.call1((thread, timeout))?;
        Ok(!is_alive()?)
    };
    call.end(wait()).map(drop)
}

/// Return a condition's lock.
#[pyfunction]
fn lock_of_condition<'py>(condition: &Bound<'py, Condition>) -> PyResult<Bound<'py, PyAny>> {
    condition.get().lock_object(condition.py()).cloned()
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(note_patch, module)?)?;
    module.add_function(wrap_pyfunction!(replace_idle_locks, module)?)?;
    module.add_function(wrap_pyfunction!(join, module)?)?;
    module.add_function(wrap_pyfunction!(lock_of_condition, module)?)
}
