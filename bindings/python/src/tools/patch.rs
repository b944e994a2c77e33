//! The private functions under `rlock.patch()`, and under the hooks in `threading`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyType};
use pyo3::{ffi, intern};

use crate::greenlets;
use crate::hooks::{self, Kind, LockId, Session};
use crate::timeout::{Timeout, Truth};
use crate::types::Condition;
use crate::types::lock::{Lock, Mutex};
use crate::types::rlock::RLock;
use crate::wait::{self, Contended};

/// Tell the recordings that `threading`'s locks are seen from here on.
#[pyfunction]
fn note_patch() {
    hooks::sessions::with_all(|it| it.all.iter().for_each(|it| it.recorder.note_python()));
}

/// Tell the checks that Ctrl-C runs the program's own code, which may release a lock.
#[pyfunction]
fn note_ctrl_c_handler() {
    hooks::in_each(|session| session.recorder.file().handles_ctrl_c.set(1));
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
    let outcome = if timeout.is_none() {
        wait::unless_hung(py, Timeout::Never, |timeout| {
            let time = if let Timeout::After(time) = timeout { Some(time) } else { None };
            original.call1((thread, time.map(|time| time.as_secs_f64())))?;
            Ok(!is_alive()?)
        })
    } else {
        original.call1((thread, timeout)).and_then(|_| Ok(!is_alive()?))
    };
    call.end(outcome).map(drop)
}

/// The calling thread's task has returned. Any thread may release the locks that it still holds.
#[pyfunction]
fn hand_on_holds() {
    if hooks::is_on() {
        hooks::in_each(Session::hand_on_holds);
    }
}

/// The calling thread is about to end. The command's recorder learns of that by itself.
#[pyfunction]
fn note_thread_end() {
    hooks::in_each(|session| {
        if session.ends_hangs() {
            session.recorder.note_thread_end();
        }
    });
}

/// The lock on which one call of threading.Condition.wait sleeps, during a recording.
///
/// That call acquires it twice, and notify() releases it. So it is recorded as a wait and a wake, and
/// not as a lock.
#[pyclass(module = "rlock._rlock", frozen)]
#[derive(Default)]
struct ConditionWaiter {
    mutex: Mutex,
    /// Relaxed: only the waiting thread acquires.
    is_used: AtomicBool,
}

#[pymethods]
impl ConditionWaiter {
    #[pyo3(signature = (blocking = Truth(true), timeout = -1.0))]
    fn acquire(&self, py: Python<'_>, blocking: Truth, timeout: f64) -> PyResult<bool> {
        // The condition's own lock is released between the two acquires.
        hooks::set_starting_cond_wait(!self.is_used.swap(true, Relaxed));
        let timeout = Timeout::of_lock(py, blocking, timeout)?;
        if self.mutex.try_take() {
            return Ok(true);
        }
        let call = hooks::before_other_wait(py, Kind::Cond, self, timeout);
        call.end(wait::acquire(py, &self.mutex, timeout))
    }

    fn release(&self, py: Python<'_>) -> PyResult<()> {
        hooks::will_wake(py, self);
        if !self.mutex.release() {
            return Err(PyRuntimeError::new_err("release unlocked lock"));
        }
        self.mutex.queue().wake_first(py)
    }

    fn locked(&self) -> bool {
        self.mutex.is_held()
    }
}

/// Call `original`, which is threading._allocate_lock, unless a condition's wait is to be recorded.
#[pyfunction]
fn allocate_lock<'py>(original: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    let py = original.py();
    if hooks::is_on() && hooks::is_called_by_threading(py, "wait") {
        return Ok(Bound::new(py, ConditionWaiter::default())?.into_any());
    }
    original.call0()
}

static THREADINGS_CONDITION: PyOnceLock<Py<PyType>> = PyOnceLock::new();

/// The id of the lock under a `threading.Condition`, so that reports can name it after the condition.
fn id_under_condition(object: &Bound<'_, PyAny>) -> Option<LockId> {
    let py = object.py();
    let class = THREADINGS_CONDITION.get(py)?.bind(py);
    let is_condition = |it: &Bound<'_, PyAny>| it.get_type().is_subclass(class).unwrap_or(false);
    is_condition(object).then_some(())?;
    // SAFETY: a live object. The result is a new reference, or null with an error set. Unlike an
    // attribute's lookup, it runs no subclass's code.
    let attributes = unsafe {
        let attributes = ffi::PyObject_GenericGetDict(object.as_ptr(), std::ptr::null_mut());
        Bound::from_owned_ptr_or_err(py, attributes)
    };
    let lock = attributes.ok()?.cast::<PyDict>().ok()?.get_item(intern!(py, "_lock")).ok()??;
    // A condition over a condition is not followed.
    (!is_condition(&lock) && !lock.is_instance_of::<Condition>()).then(|| hooks::id_of(&lock))?
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // Another library may have put something else in its place.
    if THREADINGS_CONDITION.import(module.py(), "threading", "Condition").is_ok() {
        hooks::add_class(id_under_condition);
    }
    module.add_function(wrap_pyfunction!(note_patch, module)?)?;
    module.add_function(wrap_pyfunction!(note_ctrl_c_handler, module)?)?;
    module.add_function(wrap_pyfunction!(replace_idle_locks, module)?)?;
    module.add_function(wrap_pyfunction!(hand_on_holds, module)?)?;
    module.add_function(wrap_pyfunction!(note_thread_end, module)?)?;
    module.add_function(wrap_pyfunction!(join, module)?)?;
    module.add_function(wrap_pyfunction!(allocate_lock, module)?)
}
