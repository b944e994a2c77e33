//! The classes of `rlock`, one to a file. `lockable.rs` is what the locks have in common.

pub mod atomics;
mod condition;
mod event;
pub mod lock;
pub mod lockable;
pub mod rlock;
mod rwlock;
mod semaphore;
mod wait_group;

use pyo3::prelude::*;

pub use condition::Condition;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    lock::register(module)?;
    rlock::register(module)?;
    rwlock::register(module)?;
    condition::register(module)?;
    semaphore::register(module)?;
    event::register(module)?;
    wait_group::register(module)?;
    atomics::register(module)
}
