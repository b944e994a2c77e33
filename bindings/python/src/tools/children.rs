//! The private functions by which a check reaches the processes that a block or a test starts.

use std::collections::HashMap;
use std::ffi::OsString;

use pyo3::exceptions::PyImportError;
use pyo3::prelude::*;
use rlock_record::Recorder;

use crate::hooks::sessions::with_all;
use crate::hooks::{Hangs, Memory, Session};

/// Return the paths of the recordings that a child is to join.
#[pyfunction]
fn shared_recordings() -> Vec<String> {
    with_all(|sessions| {
        let open = sessions.all.iter().filter(|session| !session.is_over());
        open.filter_map(|session| session.memory.as_ref()?.path.clone()).collect()
    })
}

/// Write to the recording at `path` too, unless this process does already or the check is over.
#[pyfunction]
fn join_recording(path: String) -> PyResult<()> {
    if !shared_recordings().contains(&path)
        && let Some(memory) = Memory::open(&path).map_err(PyImportError::new_err)?
    {
        let file = &memory.contents.recording;
        let session =
            Session::new(Recorder::over(file, file.modes.get()), Hangs::default(), Some(memory));
        with_all(|sessions| sessions.start(session));
    }
    Ok(())
}

/// Return whether any recording of this process is for a check.
#[pyfunction]
fn is_checking() -> bool {
    with_all(|sessions| sessions.all.iter().any(|session| session.recorder.checks()))
}

/// Return libc's environment. `os.environ` is only a copy, which `putenv` does not change.
#[pyfunction]
fn environment() -> HashMap<OsString, OsString> {
    std::env::vars_os().collect()
}

/// Call `original`, which is os.fork or os.forkpty, with no thread of ours in the process.
#[pyfunction]
fn fork<'py>(original: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    with_all(|sessions| sessions.set_forking(true));
    let outcome = original.call0();
    with_all(|sessions| sessions.set_forking(false));
    outcome
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(shared_recordings, module)?)?;
    module.add_function(wrap_pyfunction!(join_recording, module)?)?;
    module.add_function(wrap_pyfunction!(is_checking, module)?)?;
    module.add_function(wrap_pyfunction!(environment, module)?)?;
    module.add_function(wrap_pyfunction!(fork, module)?)
}
