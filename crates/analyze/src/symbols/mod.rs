//! Turns the addresses and labels in a recording into stacks and lock names.

mod address_map;
mod debug_file;
mod debuginfod;
pub(crate) mod demangle;
mod elf;
mod labels;
mod lock_names;
mod module;
mod names;
mod origin;
mod packages;
pub mod script;
mod unwind;
mod waits;

pub(crate) use address_map::{Location, live_image};
pub(crate) use labels::{python_coverage, text};
pub use lock_names::Naming;
pub(crate) use lock_names::kind_name;
pub use names::Names;
pub(crate) use waits::{Library, WaitKind};
