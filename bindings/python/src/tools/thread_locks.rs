//! Has the interpreter's own locks call the hooks, by replacing the methods of their two classes.
//! So a check sees every lock, however and whenever it was made.

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyTuple, PyType};
use pyo3::{ffi, intern};

use crate::greenlets;
use crate::hooks::{self, Foreign};
use crate::timeout::{Timeout, Truth};
use crate::wait;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Edge {
    Acquire,
    Enter,
    Release,
    /// `threading.Condition.wait` calls these two on an `RLock`.
    ReleaseToWait,
    Retake,
}

const METHODS: [(&str, Edge); 8] = [
    ("acquire", Edge::Acquire),
    ("acquire_lock", Edge::Acquire),
    ("__enter__", Edge::Enter),
    ("release", Edge::Release),
    ("release_lock", Edge::Release),
    ("__exit__", Edge::Release),
    ("_release_save", Edge::ReleaseToWait),
    ("_acquire_restore", Edge::Retake),
];

/// A method of `_thread.LockType` or `_thread.RLock`, which a check records.
#[pyclass(module = "rlock._rlock", frozen)]
struct HookedMethod {
    edge: Edge,
    original: Py<PyAny>,
    class: Py<PyType>,
    is_reentrant: bool,
    /// The class's original `acquire`.
    acquire: Py<PyAny>,
}

/// `None` for arguments that the lock is to refuse in its own words.
fn timeout_of(args: &Bound<'_, PyTuple>, kwargs: Option<&Bound<'_, PyDict>>) -> Option<Timeout> {
    let mut found = 1;
    let mut argument = |position, name| {
        let by_name = || kwargs?.get_item(name).ok()?;
        let value = if position < args.len() { args.get_item(position).ok() } else { by_name() };
        value.inspect(|_| found += 1)
    };
    let is_true = |it: Bound<'_, PyAny>| {
        if cfg!(Py_3_12) { it.is_truthy() } else { it.extract().map(|number: i32| number != 0) }
    };
    let blocking = argument(1, "blocking").map_or(Ok(true), is_true).ok()?;
    let seconds = argument(2, "timeout").map_or(Ok(-1.0), |it| it.extract()).ok()?;
    (found == args.len() + kwargs.map_or(0, PyDictMethods::len)).then_some(())?;
    Timeout::of_lock(args.py(), Truth(blocking), seconds).ok()
}

impl HookedMethod {
    fn ask(&self, lock: &Bound<'_, PyAny>, method: &str) -> PyResult<bool> {
        self.class.bind(lock.py()).call_method1(method, (lock,))?.is_truthy()
    }

    fn is_reentry(&self, lock: &Bound<'_, PyAny>) -> PyResult<bool> {
        Ok(self.is_reentrant && self.ask(lock, "_is_owned")?)
    }

    /// Whether a release now would succeed, and free the lock.
    fn is_last_release(&self, lock: &Bound<'_, PyAny>) -> PyResult<bool> {
        if !self.is_reentrant {
            return self.ask(lock, "locked");
        }
        // Not every release of Python has a method that gives the count.
        let text = self.class.bind(lock.py()).call_method1("__repr__", (lock,))?;
        Ok(self.is_reentry(lock)? && text.contains(intern!(lock.py(), " count=1 "))?)
    }

    fn is_recorded(&self, lock: &Bound<'_, PyAny>) -> bool {
        let (py, is_cond_wait) =
            (lock.py(), matches!(self.edge, Edge::ReleaseToWait | Edge::Retake));
        lock.get_type().is_subclass(self.class.bind(py)).unwrap_or(false)
            && (is_cond_wait || !hooks::is_called_by_interpreter(py))
            // The event loop's own locks are all that is left of these.
            && !greenlets::is_on(py)
    }
}

#[pymethods]
impl HookedMethod {
    fn __get__<'py>(
        this: Bound<'py, Self>,
        lock: Option<Bound<'py, PyAny>>,
        _class: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        static METHOD: PyOnceLock<Py<PyType>> = PyOnceLock::new();
        match lock {
            Some(lock) => METHOD.import(this.py(), "types", "MethodType")?.call1((this, lock)),
            None => Ok(this.into_any()),
        }
    }

    fn __getattr__<'py>(&self, py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
        self.original.bind(py).getattr(name)
    }

    #[pyo3(signature = (*args, **kwargs))]
    fn __call__<'py>(
        &self,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = args.py();
        let original = || self.original.bind(py).call(args, kwargs);
        let lock = args.iter().next().filter(|lock| hooks::is_on() && self.is_recorded(lock));
        let Some(lock) = lock else { return original() };
        let foreign = Foreign::of(&lock, if self.is_reentrant { "RLock" } else { "Lock" })?;
        match self.edge {
            Edge::Acquire | Edge::Enter if !self.is_reentry(&lock)? => {
                let Some(timeout) = timeout_of(args, kwargs) else { return original() };
                let acquire = self.acquire.bind(py).call_method1("__get__", (&lock,))?;
                let is_taken =
                    wait::acquire_foreign(&foreign, &acquire, timeout, self.edge == Edge::Enter)?;
                return Ok(is_taken.into_pyobject(py)?.to_owned().into_any());
            }
            Edge::Release if self.is_last_release(&lock)? => hooks::releasing(py, &foreign),
            Edge::ReleaseToWait if self.is_reentry(&lock)? => {
                hooks::releasing_for_cond_wait(py, &foreign);
            }
            Edge::Retake => {
                let mut call = hooks::acquiring(py, &foreign, Timeout::Never).retaking();
                call.before_wait()?;
                let outcome = original();
                call.acquired();
                return outcome;
            }
            _ => {}
        }
        original()
    }
}

/// Replace the methods of one of `_thread`'s two classes of lock, or put them back.
#[pyfunction]
fn hook_methods(kind: &Bound<'_, PyType>, is_on: bool) -> PyResult<()> {
    // By the class and the name. The interpreter's caches borrow a method, so none is ever dropped.
    static MADE: PyOnceLock<Py<PyDict>> = PyOnceLock::new();
    let py = kind.py();
    let made = MADE.get_or_init(py, || PyDict::new(py).unbind()).bind(py);
    // SAFETY: these classes are on the heap, so each has its dictionary here. `setattr` would refuse.
    let methods = unsafe { Bound::from_borrowed_ptr(py, (*kind.as_type_ptr()).tp_dict) };
    let methods = methods.cast_into::<PyDict>()?;
    let (acquire, is_reentrant) = (kind.getattr("acquire")?, methods.contains("_is_owned")?);
    for (name, edge) in METHODS {
        let Some(original) = methods.get_item(name)?.map(Bound::unbind) else { continue };
        if !made.contains((kind, name))? {
            let (owner, acquire) = (kind.clone().unbind(), acquire.clone().unbind());
            let method = HookedMethod { edge, original, class: owner, is_reentrant, acquire };
            made.set_item((kind, name), method)?;
        }
        let method = made.as_any().get_item((kind, name))?.cast_into::<HookedMethod>()?;
        let original = method.get().original.bind(py);
        methods.set_item(name, if is_on { method.as_any() } else { original })?;
    }
    // SAFETY: a live class. This empties the caches of its methods.
    unsafe { ffi::PyType_Modified(kind.as_type_ptr()) };
    Ok(())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(hook_methods, module)?)
}
