//! The private functions beneath `python -m rlock`, `rlock.diagnostics`, `rlock.lab` and
//! `rlock.patch()`.

mod builtin_locks;
mod children;
mod command;
mod diagnostics;
mod intercept;
mod lab;
mod libraries;
mod patch;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    diagnostics::register(module)?;
    patch::register(module)?;
    intercept::register(module)?;
    builtin_locks::register(module)?;
    libraries::register(module)?;
    children::register(module)?;
    command::register(module)?;
    lab::register(module)
}
