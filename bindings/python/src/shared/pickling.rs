//! A pickle of a shared object is a reference to it: its name, and its token.

use std::collections::VecDeque;

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::Mutex;

use super::segment::{Content, Segment};
use super::to_python;
use crate::object::Init;

/// The name, the token, and the attributes of a subclass's instance.
pub type State<'py> = (Option<String>, u64, Option<Bound<'py, PyDict>>);

const KEPT: usize = 256;

/// The unnamed objects that were pickled last, by token. They are kept, since a sender often drops
/// its own reference before the receiver has unpickled. No Python code runs under the lock.
static SENT: Mutex<VecDeque<(u64, Py<PyAny>)>> = Mutex::new(VecDeque::new());

fn keep(token: u64, object: &Bound<'_, PyAny>) {
    let mut sent = SENT.lock();
    let earlier = sent.iter().position(|(other, _)| *other == token);
    let _dropped = earlier.or((sent.len() == KEPT).then_some(0)).map(|index| sent.remove(index));
    sent.push_back((token, object.clone().unbind()));
    drop(sent);
}

pub fn release_at_exit(py: Python<'_>) -> PyResult<()> {
    #[pyfunction]
    fn release_sent() {
        let sent = std::mem::take(&mut *SENT.lock());
        drop(sent);
    }
    py.import("atexit")?.call_method1("register", (wrap_pyfunction!(release_sent, py)?,)).map(drop)
}

pub fn reduce<'py, T: Content>(
    object: &Bound<'py, PyAny>,
    segment: &Segment<T>,
) -> PyResult<Bound<'py, PyTuple>> {
    let py = object.py();
    if segment.name().is_none() {
        keep(segment.token(), object);
    }
    let state = (segment.name(), segment.token(), object.getattr_opt("__dict__")?);
    (py.import("copyreg")?.getattr("__newobj__")?, (object.get_type(),), state).into_pyobject(py)
}

pub fn restore<T: Content>(
    object: &Bound<'_, PyAny>,
    segment: &Init<Segment<T>>,
    (name, token, attributes): State<'_>,
) -> PyResult<()> {
    let name = name.as_deref();
    segment.set(|| Segment::reopen(name, token).map_err(|error| to_python(error, name)))?;
    if let Some(attributes) = attributes {
        object.getattr("__dict__")?.call_method1("update", (attributes,))?;
    }
    Ok(())
}
