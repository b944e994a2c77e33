//! A reference to a Python object, which threads can replace.

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use rlock_core::Mutex;

pub type Object<'py> = Bound<'py, PyAny>;

/// Empty stands for `None`, and so do all-zero bytes.
///
/// The lock is held only to move a reference: no Python code runs, and no object is freed, under it.
#[derive(Default)]
pub struct Slot(Mutex<Option<Py<PyAny>>>);

fn unless_none(object: &Object<'_>) -> Option<Py<PyAny>> {
    (!object.is_none()).then(|| object.clone().unbind())
}

fn or_none(py: Python<'_>, held: Option<Py<PyAny>>) -> Object<'_> {
    held.unwrap_or_else(|| py.None()).into_bound(py)
}

impl Slot {
    pub fn load<'py>(&self, py: Python<'py>) -> Object<'py> {
        or_none(py, self.0.lock().as_ref().map(|held| held.clone_ref(py)))
    }

    pub fn swap<'py>(&self, new: &Object<'py>) -> Object<'py> {
        or_none(new.py(), std::mem::replace(&mut *self.0.lock(), unless_none(new)))
    }

    /// Stores `new` if the slot holds the very object `expected`. Returns the object that it held.
    pub fn compare_exchange<'py>(&self, expected: &Object<'_>, new: &Object<'py>) -> Object<'py> {
        let py = new.py();
        let mut held = self.0.lock();
        let old = or_none(py, held.as_ref().map(|held| held.clone_ref(py)));
        if old.is(expected) {
            // `old` keeps the replaced object alive until the lock is free.
            *held = unless_none(new);
        }
        old
    }

    /// For a `repr`. It names only the type, since the object may lead back here.
    pub fn summary(&self, py: Python<'_>, if_none: &str) -> PyResult<String> {
        let held = self.load(py);
        Ok(if held.is_none() {
            if_none.into()
        } else {
            format!("holds {}", held.get_type().name()?)
        })
    }

    pub fn traverse(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&*self.0.lock())
    }

    pub fn clear(&self) {
        let held = self.0.lock().take();
        drop(held);
    }
}
