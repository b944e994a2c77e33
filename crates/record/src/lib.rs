//! The part of the diagnostics that runs inside the program.
//!
//! `rlock run` makes one file in memory, laid out as in [`format`], and names it in the
//! environment. Each copy of the library, in each process, maps it and writes there through a
//! [`Recorder`]. So nothing has to be flushed, and a crash loses nothing. A program that was
//! started without one makes its own when an observer turns its [`switch`] on.
//!
//! The recorder may be entered inside `malloc` and before any constructor. It allocates nothing,
//! takes no lock, has no thread-local variable, and leaves `errno` alone.
//!
//! `hooks.rs` lists the calls that a lock makes. Each module uses only those in the rows below it:
//!
//! | modules | job |
//! | --- | --- |
//! | `hooks`, `outside`, `interpreter`, `attach` | the calls from locks, their tables, and finding the recording |
//! | `waits` | a wait, from its start to its end |
//! | `profile`, `check` | what `--profile` and `--check` record |
//! | `threads` | the list of threads that hold or wait |
//! | `labels`, `maps` | ids for stacks and texts, and the modules that stacks are in |
//! | `recorder`, `lock`, `stack` | the process's state, a lock's state, and reading stacks |
//! | `switch`, `format`, `errno` | the data that an observer reads |

#![cfg_attr(not(test), no_std)]

mod attach;
mod check;
mod errno;
pub mod format;
mod hooks;
mod interpreter;
mod labels;
mod lock;
mod maps;
mod outside;
mod profile;
mod recorder;
mod stack;
pub mod switch;
mod threads;
mod waits;

pub use attach::{Start, obstacle};
pub use lock::{Identity, Lock, Site};
pub use outside::{Entry, SharedTables};
pub use profile::{Charge, Spin};
pub use recorder::Recorder;
pub use stack::{BriefStack, Caller};
pub use waits::{OtherWait, Outcome, Wait};
