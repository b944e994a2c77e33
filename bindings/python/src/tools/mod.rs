//! The private functions beneath `python -m rlock`, `rlock.diagnostics`, `rlock.lab` and
//! `rlock.patch()`.

mod children;
mod command;
mod diagnostics;
mod lab;
mod patch;
mod process_lock;
mod tasks;
mod thread_locks;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    diagnostics::register(module)?;
    patch::register(module)?;
    thread_locks::register(module)?;
    process_lock::register(module)?;
    tasks::register(module)?;
    children::register(module)?;
    command::register(module)?;
    lab::register(module)
}
