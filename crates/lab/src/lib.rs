//! Experiments on the catalogue of locks, on native threads: the engine of `rlock bench` and of
//! Python's `rlock.lab`.
//!
//! ```
//! use std::{ops::ControlFlow, time::Duration};
//!
//! let mut plan = rlock_lab::Plan::default();
//! plan.algorithms = Some(vec!["futex-naive".into()]);
//! plan.threads = Some(vec![1, 2]);
//! plan.time = Duration::from_millis(20);
//! let report = rlock_lab::compare(&plan, |_progress| ControlFlow::Continue(()))?;
//! assert_eq!(report.rows.len(), 2);
//! assert_eq!(report.rows[1].lost_updates, 0);
//! # Ok::<(), rlock_lab::Error>(())
//! ```
//!
//! [`compare`] and [`race`] check the whole plan before they start. They call their observer on
//! the calling thread, before each run and about every 50 ms. If it breaks, they end their threads
//! and return the rows that were complete.

mod compare;
mod error;
mod host;
mod load;
mod measurement;
mod plan;
mod race;
mod schedule;
mod work;
mod workers;

pub use compare::{compare, compare_all};
pub use error::Error;
pub use load::Load;
pub use measurement::{Measurement, Value, Waits};
pub use plan::{Plan, Workload};
pub use race::{RacePlan, RaceResult, race};
pub use rlock_core::classic::Algorithm;

/// The most threads in one run.
pub const MAX_THREADS: usize = 1024;

/// The catalogue, from the simplest lock to the production ones and their baseline.
pub fn algorithms() -> &'static [Algorithm] {
    rlock_core::classic::ALGORITHMS
}

/// What an observer is told.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The algorithm or method that is running, and on how many threads.
    pub name: &'static str,
    pub threads: usize,
    /// How many runs are complete, and how many there are in all.
    pub done: usize,
    pub total: usize,
    /// Of the whole plan, from 0 to 1.
    pub fraction: f64,
}

impl Progress {
    /// `part` is how far the present run has got.
    fn new(name: &'static str, threads: usize, done: usize, total: usize, part: f64) -> Self {
        Self { name, threads, done, total, fraction: (done as f64 + part.min(1.0)) / total as f64 }
    }
}

/// One row for each complete run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report<Row> {
    pub rows: Vec<Row>,
    /// The observer ended the experiment early.
    pub interrupted: bool,
}
