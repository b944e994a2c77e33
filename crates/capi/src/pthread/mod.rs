//! pthread's objects: their layouts, owners and error codes, around the core's algorithms.

#[macro_use]
mod libc_calls;

mod attributes;
mod barrier;
/// cbindgen:ignore
#[cfg(target_env = "gnu")]
mod c11;
mod cond;
mod cond_wait;
/// cbindgen:ignore
pub mod entries;
/// cbindgen:ignore
#[cfg(target_env = "gnu")]
mod join;
mod libc_cond;
pub mod mutex;
mod once;
pub mod rwlock;
/// cbindgen:ignore
#[cfg(target_env = "gnu")]
mod sem_t;
pub mod spin;
