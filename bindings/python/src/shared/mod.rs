//! `rlock.shared`: a lock and an integer across processes.

mod file_lock;
mod holds;
mod lifeline;
mod lock;
mod names;
mod namespace;
mod pickling;
mod robust;
mod segment;

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use pyo3::exceptions::{PyOSError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::object::Init;
use crate::types::atomics::{add_int, int_methods};
use crate::types::lockable::{Lockable, add_lock};
pub use lock::Lock;
use segment::{Content, Segment};

fn to_python(error: io::Error, name: Option<&str>) -> PyErr {
    let name = name.unwrap_or("an unnamed shared object");
    match (error.raw_os_error(), error.kind()) {
        (Some(code), _) => {
            let text = error.to_string();
            let text = text.split(" (os error").next().unwrap_or_default();
            PyOSError::new_err((code, text.to_owned(), name.to_owned()))
        }
        (None, ErrorKind::ResourceBusy) => {
            PyOSError::new_err((libc::EBUSY, error.to_string(), name.to_owned()))
        }
        (None, ErrorKind::PermissionDenied) => {
            PyOSError::new_err((libc::EACCES, error.to_string(), name.to_owned()))
        }
        (None, ErrorKind::InvalidInput | ErrorKind::InvalidData) => {
            PyValueError::new_err(error.to_string())
        }
        (None, _) => error.into(),
    }
}

// SAFETY: one lock-free integer.
unsafe impl Content for AtomicI64 {
    const KIND: u32 = 1;
}

/// A signed 64-bit integer that processes can update without a lock; see rlock.AtomicInt.
///
/// Processes of one user that give the same `name` get the same integer, until unlink(name); another
/// user gets PermissionError. `value` counts only for the one that creates it. An integer can also be
/// inherited through fork, or pickled, with or without a name.
#[pyclass(module = "rlock.shared", frozen, subclass, weakref)]
#[derive(Default)]
pub struct AtomicInt(Init<Segment<AtomicI64>>);

/// The waiters' queue would be private to each process.
fn no_futex() -> PyErr {
    let advice = "since a wake would not reach another process: use multiprocessing.Condition";
    PyTypeError::new_err(format!("a shared.AtomicInt has no wait() or wake(), {advice}"))
}

int_methods! {
    #[pymethods]
    impl AtomicInt {
        #[new]
        #[pyo3(signature = (*_args, **_kwargs), text_signature = "(value=0, name=None)")]
        fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
            Self::default()
        }

        #[pyo3(signature = (value = 0, name = None))]
        fn __init__(
            &self,
            value: i64,
            name: Option<&str>,
        ) -> PyResult<()> {
            let fill = |cell: &AtomicI64| {
                cell.store(value, SeqCst);
                Ok(())
            };
            self.0.set(|| Segment::open(name, fill).map_err(|error| to_python(error, name)))
        }

        /// The name, or None.
        #[getter]
        fn name(&self) -> PyResult<Option<&str>> {
            Ok(self.0.get()?.name())
        }

        /// Raise TypeError: only rlock.AtomicInt can be waited for.
        #[pyo3(signature = (expected, timeout = None))]
        fn wait(&self, expected: i64, timeout: Option<f64>) -> PyResult<()> {
            _ = (expected, timeout);
            Err(no_futex())
        }

        /// Raise TypeError, as wait() does.
        #[pyo3(signature = (count = 1))]
        fn wake(&self, count: i64) -> PyResult<()> {
            _ = count;
            Err(no_futex())
        }

        /// Raise TypeError, as wait() does.
        fn wake_all(&self) -> PyResult<()> {
            Err(no_futex())
        }

        fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyTuple>> {
            pickling::reduce(this, this.get().0.get()?)
        }

        fn __setstate__(this: &Bound<'_, Self>, state: pickling::State<'_>) -> PyResult<()> {
            pickling::restore(this, &this.get().0, state)
        }
    }
}

/// Remove a name. Raise FileNotFoundError if there is none, unless `missing_ok`.
///
/// Those who have the object keep it. The next use of the name creates a new one.
#[pyfunction]
#[pyo3(signature = (name, *, missing_ok = false))]
fn unlink(name: &str, missing_ok: bool) -> PyResult<()> {
    match names::unlink(name) {
        Err(error) if missing_ok && error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome.map_err(|error| to_python(error, Some(name))),
    }
}

extern "C" fn in_child() {
    holds::note_fork();
    namespace::note_fork();
}

pub fn register(parent: &Bound<'_, PyModule>) -> PyResult<()> {
    // SAFETY: the handler takes no lock, and CPython never unloads an extension.
    match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
        0 => {}
        code => return Err(io::Error::from_raw_os_error(code).into()),
    }
    // A scratch module, since the parent has a `Lock` and an `AtomicInt` of its own.
    let module = PyModule::new(parent.py(), "rlock.shared")?;
    add_lock!(module, Lock);
    add_int!(module, AtomicInt);
    parent.add("SharedLock", module.getattr("Lock")?)?;
    parent.add("SharedAtomicInt", module.getattr("AtomicInt")?)?;
    parent.add("unlink", wrap_pyfunction!(unlink, &module)?)?;
    pickling::release_at_exit(parent.py())
}
