//! The identities of locks whose classes are not ours, which have no room for one.

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyWeakrefReference};

use super::lock_id::{Hooked, LockId};

/// By an object's address: its [`Foreign`], and the weak reference that calls that at its end.
static KNOWN: PyOnceLock<Py<PyDict>> = PyOnceLock::new();

#[pyclass(module = "rlock._rlock", frozen)]
#[derive(Clone, Copy)]
pub struct Foreign {
    id: LockId,
    object: usize,
}

impl Hooked for Foreign {
    fn id(&self) -> LockId {
        self.id
    }
}

fn known(py: Python<'_>) -> &Bound<'_, PyDict> {
    KNOWN.get_or_init(py, || PyDict::new(py).unbind()).bind(py)
}

impl Foreign {
    /// This runs no Python code.
    pub fn find(object: &Bound<'_, PyAny>) -> Option<Self> {
        let entry = known(object.py()).get_item(object.as_ptr().addr()).ok()??;
        Some(*entry.get_item(0).ok()?.cast::<Self>().ok()?.get())
    }

    /// Recordings will know `object` by `id`, until `owner` is dropped.
    pub fn register(
        object: &Bound<'_, PyAny>,
        owner: &Bound<'_, PyAny>,
        id: LockId,
    ) -> PyResult<Self> {
        let this = Self { id: LockId { is_foreign: true, ..id }, object: object.as_ptr().addr() };
        let callback = Bound::new(object.py(), this)?;
        let reference = PyWeakrefReference::new_with(owner, &callback)?;
        known(object.py()).set_item(this.object, (callback, reference))?;
        Ok(this)
    }

    /// The identity of a lock that only this process has.
    pub fn of(object: &Bound<'_, PyAny>, class: &'static str) -> PyResult<Self> {
        Self::find(object).map(Ok).unwrap_or_else(|| {
            super::search_callers_variables(object.py());
            Self::register(object, object, LockId::at(object.as_ptr().addr() as u64, class))
        })
    }
}

#[pymethods]
impl Foreign {
    fn __call__(&self, reference: &Bound<'_, PyAny>) -> PyResult<()> {
        super::forget(|| self.id);
        known(reference.py()).del_item(self.object)
    }
}

pub(super) fn install(py: Python<'_>) {
    known(py);
    super::add_class(|object| Some(Foreign::find(object)?.id));
}
