//! What `--profile` records: who waited for each lock, and which holders made them wait.

mod charges;
mod contended;
mod holds;
mod other_waits;
mod spins;
mod thread_waits;
mod timeline;
mod waiters;

pub use charges::Charge;
pub(crate) use holds::Countdown;
pub use spins::Spin;
pub(crate) use waiters::{TimedWait, WaitStart};
