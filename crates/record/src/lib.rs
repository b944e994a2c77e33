//! The part of the diagnostics that runs inside the program.
//!
//! `rlock run` makes one file in memory, laid out as in [`format`], and names it in the
//! environment. Each copy of the library, in each process, maps it and writes there through a
//! [`Recorder`]. So nothing has to be flushed, and a crash loses nothing. A program that was
//! started without one makes its own when an observer turns its [`switch`] on.
//!
//! The recorder may be entered inside `malloc` and before any constructor. It allocates nothing,
//! takes no lock, has no thread-local variable, and leaves `errno` alone.

#![cfg_attr(not(test), no_std)]

pub mod format;
mod recorder;
pub mod switch;

pub use recorder::{
    BriefStack, Caller, Charge, Identity, Lock, OtherWait, Outcome, Recorder, Site, Spin, Wait,
};
