//! When to spin or park. Nothing here can make a lock wrong. `settings.rs` has the
//! constants, and docs/internals/mutex.md the whole picture.

mod backoff;
mod notes;
pub mod settings;
mod signal;
mod tuning;

#[cfg(not(loom))]
mod combining;
#[cfg(loom)]
#[path = "scripted_combining.rs"]
mod combining;

#[cfg(not(loom))]
pub use backoff::Backoff;
pub use backoff::{Credit, budget, contend, poll};
pub use combining::Visit;
#[cfg(not(loom))]
pub use notes::Notes;
pub use notes::hash;
pub use signal::SignalHints;
