//! What each thread of the program holds, waits for and sleeps in.

pub mod blocked;
mod futex;
mod lasting;
mod monitor;
mod sampled;
mod sleep;
mod sleeper;
mod snapshot;

pub use lasting::LastingSleeps;
pub use monitor::{Monitor, PERIOD};
pub use sleep::{Recorded, SleepSampler};
pub use snapshot::{Awaited, Held, ThreadSnapshot, Wait};
