//! Adds up the recorded waits and holds.

mod holds;
mod lock_tally;
pub(crate) mod locks;
pub(crate) mod other_waits;
pub mod timeline;
mod totals;

pub use totals::{Totals, recent_peaks};
