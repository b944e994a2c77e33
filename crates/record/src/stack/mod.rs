//! Reads the calling thread's stack, with no allocation and no read that can fault.
//!
//! libgcc's unwinder cannot serve: linking it would load it into every program, and loading it on
//! demand is unsafe inside `malloc`. So the modules' `.eh_frame` tables are read here.

mod cache;
mod caller;
mod frame_pointers;
mod identity;
mod link_map;
mod memory;
mod modules;
mod registers;
mod rules;
mod shapes;
mod signals;
mod tables;
mod unindexed;
mod walk;

#[cfg(test)]
mod tests;

pub use caller::Caller;
pub(crate) use modules::Module;
pub use walk::BriefStack;
pub(crate) use walk::prepare;
