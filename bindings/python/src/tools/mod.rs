//! The private functions beneath `python -m rlock`, `rlock.diagnostics`, `rlock.lab` and
//! `rlock.patch()`.

mod command;
mod diagnostics;
mod lab;
mod patch;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    diagnostics::register(module)?;
    patch::register(module)?;
    command::register(module)?;
    lab::register(module)
}
