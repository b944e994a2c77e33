//! Interposition: whether rlock or libc serves the calls that a program makes by libc's names.
//!
//! | part | job |
//! | --- | --- |
//! | `calls.def`, `calls.rs` | the one table of calls, and their families |
//! | `survey.rs` | which modules define those calls, and which make them |
//! | `decide.rs` | the one decider: from a survey to a [`Verdict`] |
//! | `loaded.rs`, `routing.rs` | inside a program: its modules, and where each call jumps |
//! | `c/` | the entries, each of which is one jump |
//! | `link/` | what the Makefile adds to give a shared library libc's names |
//!
//! The first lock call may come from inside `malloc`, a sanitizer's start-up or the program's own
//! `dl_iterate_phdr`. So nothing here allocates, locks or calls libc.

#![cfg_attr(not(test), no_std)]

mod calls;
mod decide;
#[cfg(feature = "library")]
mod loaded;
#[cfg(feature = "library")]
mod routing;
mod survey;
mod text;
mod verdict;

pub use calls::{CallId, Families, Family};
pub use decide::{Circumstances, decide};
#[cfg(feature = "library")]
pub use routing::{aim_all, claims_conds, is_preload, next, target, verdict};
pub use survey::{Callers, Definers, Import, Module, Role};
pub use verdict::{Reason, Verdict};
