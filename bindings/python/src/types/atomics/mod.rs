//! The atomics. Every operation is sequentially consistent.

mod array;
mod buffer;
pub mod comparison;
mod futex;
mod reference;
mod scalar;
mod slot;
mod value;

use pyo3::prelude::*;

pub(crate) use scalar::{add_int, int_methods};

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    scalar::register(module)?;
    array::register(module)?;
    module.add_class::<reference::AtomicRef>()?;
    module.add_class::<value::AtomicValue>()
}
