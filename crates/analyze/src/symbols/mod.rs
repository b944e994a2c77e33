//! Turns the addresses and labels in a recording into stacks and lock names.

mod debug_file;
mod elf;
mod module;
mod names;
pub mod script;
mod unwind;

pub use names::Names;
pub(crate) use names::{Spot, kind_name, python_in};
