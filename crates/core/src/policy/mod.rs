//! When to spin, yield or park. Nothing here can make a lock wrong. `settings.rs` has the
//! constants, and docs/design.md the whole picture.

mod backoff;
mod notes;
#[cfg_attr(loom, path = "rwlock_scripted.rs")]
pub mod rwlock;
pub mod settings;
mod signal;
mod tuning;
pub mod yielding;

#[cfg(not(loom))]
mod combining;
#[cfg(loom)]
#[path = "scripted_combining.rs"]
mod combining;

pub use backoff::{Backoff, Credit, budget, poll};
pub use combining::Visit;
#[cfg(not(loom))]
pub use notes::Notes;
pub use notes::hash;
pub use signal::{SignalHints, Woken, Yields};
