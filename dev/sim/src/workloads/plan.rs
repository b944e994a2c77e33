//! The settings of a run, and its result.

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

pub fn require(holds: bool, complaint: &str) -> Outcome {
    if holds { Ok(()) } else { Err(complaint.into()) }
}
