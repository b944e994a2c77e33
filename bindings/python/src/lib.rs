//! `rlock._rlock`: the core's locks as Python classes.
//!
//! Every class is frozen and keeps its state in atomics or under a lock, so none needs the GIL.
//! Doc comments on classes and methods are their Python docstrings.
//!
//! | module | job |
//! | --- | --- |
//! | `tools` | what the command, the reports, the lab and the patch call |
//! | `shared` | the classes that work across processes |
//! | `types` | all other classes |
//! | `wait` | how a thread or a greenlet waits |
//! | `hooks` | what the locks tell the profiler and the checker |
//! | `fastcall` | uncontended calls that skip pyo3's argument parser |
//! | the rest | support for those |
//!
//! A module uses only those below it in the table.

#[cfg(all(target_env = "gnu", panic = "unwind", not(Py_3_14)))]
mod daemon_exit;
mod fastcall;
mod greenlets;
mod hooks;
mod object;
mod shared;
mod timeout;
mod tools;
mod types;
mod wait;

use std::sync::OnceLock;

use pyo3::exceptions::PyImportError;
use pyo3::ffi;
use pyo3::prelude::*;
use rlock_cli::allocator::EndsWithMessage;

#[global_allocator]
static ALLOCATOR: EndsWithMessage = EndsWithMessage;

/// The classes and the recordings are global to the process, so two interpreters cannot share them.
fn keep_to_one_interpreter() -> PyResult<()> {
    static FIRST: OnceLock<i64> = OnceLock::new();
    // SAFETY: attached.
    let id = unsafe { ffi::PyInterpreterState_GetID(ffi::PyInterpreterState_Get()) };
    if *FIRST.get_or_init(|| id) == id {
        return Ok(());
    }
    Err(PyImportError::new_err("rlock is in use by another interpreter of this process"))
}

#[pymodule(gil_used = false)]
fn _rlock(module: &Bound<'_, PyModule>) -> PyResult<()> {
    keep_to_one_interpreter()?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    #[cfg(all(target_env = "gnu", panic = "unwind", not(Py_3_14)))]
    daemon_exit::install(module.py())?;
    wait::find_main_thread(module.py())?;
    greenlets::install(module.py())?;
    types::register(module)?;
    shared::register(module)?;
    hooks::register(module)?;
    object::teardown::install(module);
    tools::register(module)
}
