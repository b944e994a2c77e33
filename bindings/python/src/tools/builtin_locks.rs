//! The hooks for the methods of `_thread`'s two locks, and of the semaphore beneath
//! `multiprocessing`'s. `intercept.rs` puts them in place, so a check sees every such lock, however
//! and whenever it was made.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple, PyType};

use super::intercept::unhooked;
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    Lock,
    RLock,
    SemLock,
}

/// Records the calls of one method.
#[pyclass(module = "rlock._rlock", frozen)]
struct LockHook {
    edge: Edge,
    family: Family,
    class: Py<PyType>,
}

impl LockHook {
    /// `None` for arguments that the lock is to refuse in its own words.
    fn timeout_of(
        &self,
        args: &Bound<'_, PyTuple>,
        kwargs: Option<&Bound<'_, PyDict>>,
    ) -> Option<Timeout> {
        let (py, is_semaphore, mut found) = (args.py(), self.family == Family::SemLock, 0);
        let mut argument = |position, name| {
            let by_name = || kwargs?.get_item(name).ok()?;
            let value =
                if position < args.len() { args.get_item(position).ok() } else { by_name() };
            value.inspect(|_| found += 1)
        };
        let is_true = |it: Bound<'_, PyAny>| {
            if cfg!(Py_3_12) { it.is_truthy() } else { it.extract().map(|number: i32| number != 0) }
        };
        let blocking = argument(0, if is_semaphore { "block" } else { "blocking" });
        let (blocking, seconds) =
            (blocking.map_or(Ok(true), is_true).ok()?, argument(1, "timeout"));
        (found == args.len() + kwargs.map_or(0, PyDictMethods::len)).then_some(())?;
        if is_semaphore {
            let limit = Timeout::of_wait(py, seconds.map_or(Ok(None), |it| it.extract()).ok()?);
            return limit.ok().map(|limit| if blocking { limit } else { Timeout::NOW });
        }
        Timeout::of_lock(py, Truth(blocking), seconds.map_or(Ok(-1.0), |it| it.extract()).ok()?)
            .ok()
    }

    /// Calls the class's own method, whatever a subclass has.
    fn ask<'py>(&self, lock: &Bound<'py, PyAny>, method: &str) -> PyResult<Bound<'py, PyAny>> {
        self.class.bind(lock.py()).call_method1(method, (lock,))
    }

    fn is_reentrant(&self, lock: &Bound<'_, PyAny>) -> PyResult<bool> {
        Ok(self.family == Family::RLock
            || self.family == Family::SemLock && lock.getattr("kind")?.eq(0)?)
    }

    fn is_reentry(&self, lock: &Bound<'_, PyAny>) -> PyResult<bool> {
        let is_mine = if self.family == Family::SemLock { "_is_mine" } else { "_is_owned" };
        Ok(self.is_reentrant(lock)? && self.ask(lock, is_mine)?.is_truthy()?)
    }

    /// Whether a release now would succeed, and free the lock.
    fn is_last_release(&self, lock: &Bound<'_, PyAny>) -> PyResult<bool> {
        match self.family {
            Family::Lock => self.ask(lock, "locked")?.is_truthy(),
            Family::SemLock if !self.is_reentrant(lock)? => self.ask(lock, "_is_zero")?.is_truthy(),
            _ if !self.is_reentry(lock)? => Ok(false),
            Family::SemLock => self.ask(lock, "_count")?.eq(1),
            // Not every release of Python has a method that gives the count.
            Family::RLock => self.ask(lock, "__repr__")?.contains(intern!(lock.py(), " count=1 ")),
        }
    }

    /// `None` if this call is not to be recorded.
    fn identify(&self, lock: &Bound<'_, PyAny>) -> PyResult<Option<Foreign>> {
        let py = lock.py();
        if self.family == Family::SemLock {
            // Only those beneath locks are registered.
            return Ok(Foreign::find(lock).filter(|_| !hooks::is_called_by_process_queue(py)));
        }
        let is_cond_wait = matches!(self.edge, Edge::ReleaseToWait | Edge::Retake);
        // A second import of `_thread` makes new classes over the same C functions.
        let is_recorded = lock.get_type().is_subclass(self.class.bind(py))?
            && (is_cond_wait || !hooks::is_called_by_interpreter(py))
            // The event loop's own locks are all that is left of these.
            && !greenlets::is_on(py);
        let class = if self.family == Family::RLock { "RLock" } else { "Lock" };
        is_recorded.then(|| Foreign::of(lock, class)).transpose()
    }
}

#[pymethods]
impl LockHook {
    #[pyo3(signature = (method, /, *args, **kwargs))]
    fn __call__<'py>(
        &self,
        method: &Bound<'py, PyAny>,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, original) = (args.py(), || method.call(args, kwargs));
        let lock = method.getattr(intern!(py, "__self__"))?;
        let Some(foreign) = self.identify(&lock)? else { return original() };
        match self.edge {
            Edge::Acquire | Edge::Enter if !self.is_reentry(&lock)? => {
                let Some(timeout) = self.timeout_of(args, kwargs) else { return original() };
                let acquire =
                    unhooked(&self.class.bind(py).getattr(intern!(py, "acquire"))?, &lock)?;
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

/// Return the hooks for the methods of `_thread.LockType`, `_thread.RLock` or `SemLock`, by name.
#[pyfunction]
fn lock_hooks(kind: &Bound<'_, PyType>) -> PyResult<Vec<(&'static str, LockHook)>> {
    let family = match kind.name()?.to_str()? {
        "RLock" => Family::RLock,
        "SemLock" => Family::SemLock,
        _ => Family::Lock,
    };
    let methods = METHODS.into_iter().filter(|it| kind.hasattr(it.0).unwrap_or(false));
    let hook = |(name, edge)| (name, LockHook { edge, family, class: kind.clone().unbind() });
    Ok(methods.map(hook).collect())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(lock_hooks, module)?)
}
