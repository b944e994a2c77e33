//! Finds and maps the recording: the one that the environment names, or one that an observer asks for.
//!
//! The system calls are raw, here and in the rest of the crate: libc's wrappers are cancellation
//! points, and allocators and sanitizers replace them with code that takes locks.

mod environment;
mod file;
mod lease;
mod programs;
mod start;

pub use programs::{Start, obstacle};
