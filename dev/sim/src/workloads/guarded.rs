//! The data under a lock, and the sections that write and read it.
//!
//! The plain `Cell`s here only check the lock, and cost no simulated time.

use std::cell::Cell;

use rlock_core::sys::Access;

use super::plan::{Outcome, Plan, require};
use crate::engine;

pub const MOST_LINES: usize = 128;

/// Too far apart for a prefetcher: a section walks them one after another, as it would a list.
#[derive(Default)]
#[repr(align(512))]
struct Line(Cell<u64>);

pub struct Guarded {
    plan: &'static Plan,
    /// Each counts the writes.
    lines: [Line; MOST_LINES],
    writes: Cell<u64>,
    has_writer: Cell<bool>,
    readers: Cell<usize>,
}

impl Guarded {
    pub fn new(plan: &'static Plan) -> Result<&'static Self, String> {
        let (writes, has_writer, readers) = Default::default();
        let lines = std::array::from_fn(|_| Line::default());
        engine::place(Self { plan, lines, writes, has_writer, readers })
    }

    fn lines(&self) -> &[Line] {
        &self.lines[..self.plan.lines]
    }

    /// An exclusive section.
    pub fn write(&self) {
        assert!(!self.has_writer.replace(true), "two threads hold the lock");
        assert!(self.readers.get() == 0, "a writer holds the lock beside a reader");
        for line in self.lines() {
            let count = line.0.get();
            engine::update(line);
            line.0.set(count + 1);
        }
        engine::work(self.plan.inside);
        engine::catch_up();
        self.writes.update(|writes| writes + 1);
        self.has_writer.set(false);
    }

    /// A shared section.
    pub fn read(&self) {
        assert!(!self.has_writer.get(), "a reader holds the lock beside a writer");
        self.readers.update(|readers| readers + 1);
        for line in self.lines() {
            engine::access(std::ptr::from_ref(line).addr(), Access::Load);
            assert!(line.0.get() == self.writes.get(), "a reader saw half of a write");
        }
        engine::work(self.plan.inside);
        engine::catch_up();
        self.readers.update(|readers| readers - 1);
    }

    /// At the end of a run, in which the threads asked for `writes` exclusive sections.
    pub fn check(&self, writes: u64) -> Outcome {
        require(self.writes.get() == writes, "a section was skipped, or ran twice")?;
        require(self.lines().iter().all(|line| line.0.get() == writes), "a write was lost")
    }
}
