//! What each thread of the program holds, waits for and sleeps in.

pub mod blocked;
mod monitor;
mod sleep;

pub use monitor::{Awaited, Held, Monitor, PERIOD, Seen, Wait};
pub use sleep::Sleep;
