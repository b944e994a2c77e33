//! What the threads do. Each workload checks exclusion as it goes, and its data at the end.

mod add;
mod barrier;
mod cond;
mod guarded;
mod kernel;
mod mutex;
mod rwlock;
mod semaphore;

pub use add::add;
pub use barrier::barrier;
pub use cond::{broadcast, queue};
pub use guarded::MOST_LINES;
pub use kernel::kernel;
pub use mutex::mutex;
pub use rwlock::rwlock;
pub use semaphore::{items, sem};

use crate::machine::Time;

pub struct Plan {
    pub lock: String,
    pub threads: usize,
    /// The work while the lock is held, and between holds.
    pub inside: Time,
    pub outside: Time,
    /// How many guarded cache lines a section touches.
    pub lines: usize,
    /// For the rwlock. 0 means never.
    pub write_one_in: u64,
    pub prefer_writers: bool,
}

pub type Outcome = Result<(), String>;

fn require(holds: bool, complaint: &str) -> Outcome {
    if holds { Ok(()) } else { Err(complaint.into()) }
}
