//! What each thread of the program holds, waits for and sleeps in.

pub mod blocked;
mod monitor;
mod sleep;
mod snapshot;

pub use monitor::{Monitor, PERIOD};
pub use sleep::SleepSampler;
pub use snapshot::{Awaited, Held, ThreadSnapshot, Wait};
