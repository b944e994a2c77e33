//! Adds up the recorded waits and holds, and works out what limits the program.

pub mod bottlenecks;
mod holds;
mod lock_tally;
pub(crate) mod locks;
pub(crate) mod other_waits;
mod thread_waits;
pub mod timeline;
mod totals;
mod usage;

pub use thread_waits::ThreadWaits;
pub use totals::{Totals, recent_peaks};
pub use usage::{Usage, UsageSampler};
