//! The checker: reads the recording's log, detects hangs while the program runs, and reports the
//! findings. It needs only the recording, so it can also run inside the program.
//!
//! `log_reader` feeds the log into `history`, which keeps the [`order`] graph. `wait_graph` finds
//! hangs among the waiting threads, `stall` says which are certain, and `hangs` follows them as the
//! program runs. `findings` names the results and applies `suppressions`.

mod findings;
mod gaps;
mod hangs;
mod history;
mod in_process;
mod log_reader;
mod logged_stacks;
pub mod order;
mod programs;
mod recycling;
mod shared_memory;
mod stall;
mod suppressions;
mod wait_graph;

use std::collections::BTreeSet;
use std::io;

use rlock_record::format::{Recording, Room};

use crate::clock::Span;
use crate::symbols::Names;
use crate::threads::ThreadSnapshot;
use findings::{Findings, MAX_STEPS};
use hangs::Hangs;
use log_reader::LogReader;
pub use programs::{Programs, Unrecorded};
use rlock_report::model::{Check, Gap};
use shared_memory::Locator;
pub use suppressions::Suppressions;
use wait_graph::{Cause, WaitGraph};

pub struct Checker {
    file: &'static Recording,
    suppressions: Suppressions,
    reader: LogReader,
    /// Only C's locks need it, and they are never checked inside the program.
    locator: Option<Locator>,
    hangs: Hangs,
    /// The hangs that the program recovered from, each with its threads.
    past_hangs: Vec<(Vec<ThreadSnapshot>, wait_graph::Hang)>,
    /// The gaps that the recording does not show.
    gaps: Vec<Gap>,
    /// What was left when stacks were last freed.
    kept: recycling::Amounts,
}

impl Checker {
    /// Starts threads, so call this after any `fork`.
    pub fn start(file: &'static Recording, suppressions: Suppressions) -> io::Result<Self> {
        let locator = Some(Locator::start(file)?);
        Ok(Self { locator, ..Self::with_reader(file, suppressions, LogReader::start(file)?) })
    }

    fn with_reader(
        file: &'static Recording,
        suppressions: Suppressions,
        reader: LogReader,
    ) -> Self {
        let (hangs, past_hangs, gaps) = Default::default();
        Self { file, suppressions, reader, locator: None, hangs, past_hangs, gaps, kept: [0; _] }
    }

    /// What `read` makes of the programs that have run.
    pub fn programs<T>(&self, read: impl FnOnce(&Programs) -> T) -> T {
        read(&self.reader.history().programs)
    }

    /// Makes every later verdict incomplete, unless a suppression accepts the gap.
    pub fn add_gap(&mut self, gap: Gap) {
        self.gaps.push(gap);
    }

    /// Reads the rest of the log. Call it once the program has ended: it skips unfinished records.
    pub fn stop(&mut self) {
        self.locator = None;
        self.file.checker.room.set(Room::NoneToFree as u64);
        self.reader.stop();
    }

    /// The findings so far; it can be called repeatedly. `threads` come from the monitor. With
    /// `with_entries`, also returns the suppression entries that would accept the findings.
    pub fn verdict(
        &self,
        threads: &[ThreadSnapshot],
        span: Span,
        names: &mut Names,
        with_entries: bool,
    ) -> (Check, BTreeSet<String>) {
        let history = self.reader.history();
        let mut findings = Findings::new(names, &self.suppressions);
        findings.history = Some(&history);
        let certain = self.hangs.certain.as_ref();
        let threads = certain.map_or(threads, |scene| &scene.threads);
        let waits = WaitGraph::new(threads);
        let mut errors = waits.errors(|thread, _| self.hangs.is_left_by_fork(thread));
        let ended_for = certain.iter().flat_map(|scene| &scene.hangs);
        errors.extend(ended_for.filter(|hang| hang.cause == Cause::Stalled).cloned());
        for hang in errors.iter().chain(&waits.long_waits(&errors)) {
            findings.add_hang(threads, hang, span);
        }
        for (threads, hang) in &self.past_hangs {
            findings.add_hang(threads, hang, span);
        }
        let is_searched = findings.add_cycles(&history, with_entries);
        findings.add_misuses(&history);

        let mut gaps = [self.gaps.clone(), gaps::in_recording(self, &history)].concat();
        if !is_searched {
            gaps.push(Gap::new("limit:search", "the search for cycles reached its limit of work"));
        }
        if findings.shown.is_truncated {
            let reason = format!("findings passed the limit of {MAX_STEPS} steps");
            gaps.push(Gap::new("limit:findings", reason));
        }

        for gap in &mut gaps {
            gap.accepted = self.suppressions.accepts_gap(gap);
            findings.entries.extend((!gap.accepted).then(|| gap.entry()));
        }

        let mut check = Check::with_gaps(gaps);
        check.suppressed = findings.suppressed.items.len() as u64;
        check.unused_suppressions = self.suppressions.unused();
        findings.shown.move_to(&mut check);
        (check, findings.entries)
    }
}
