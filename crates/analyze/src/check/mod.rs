//! The checker: reads the recording's log, detects hangs while the program runs, and reports the
//! findings. It needs only the recording, so it can also run inside the program.
//!
//! `log_reader` feeds the log into `history`, which keeps the [`order`] graph. `wait_graph` finds
//! hangs among the waiting threads. `findings` names the results and applies `suppressions`.

mod findings;
mod gaps;
mod history;
mod in_process;
mod log_reader;
pub mod order;
mod suppressions;
mod wait_graph;

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use rlock_record::format::Recording;

use crate::clock::Span;
use crate::symbols::Names;
use crate::threads::{Monitor, ThreadSnapshot, Wait};
use findings::{Findings, Item, MAX_STEPS};
use log_reader::LogReader;
use rlock_report::model::{Check, Gap};
pub use suppressions::Suppressions;
use wait_graph::WaitGraph;

/// A lock counts as left held by `fork` only after this many polls in a row, because any lock has
/// no known holder for a moment when it changes hands.
const POLLS_UNTIL_LEFT_BY_FORK: u32 = 3;

pub struct Checker {
    file: &'static Recording,
    suppressions: Suppressions,
    reader: LogReader,
    /// The threads as they were when a hang was found.
    hung: Option<Vec<ThreadSnapshot>>,
    /// The threads that wait for a lock that seems left held by `fork`, and for how many polls.
    left_by_fork: BTreeMap<(u32, u32), u32>,
    /// The threads whose hangs are suppressed.
    suppressed_hangs: BTreeSet<(u32, u32)>,
    /// The hangs that the program recovered from, each with its threads.
    past_hangs: Vec<(Vec<ThreadSnapshot>, wait_graph::Hang)>,
    /// The gaps that the recording does not show.
    gaps: Vec<Gap>,
}

fn ids(thread: &ThreadSnapshot) -> (u32, u32) {
    (thread.process, thread.thread)
}

impl Checker {
    /// Starts a thread to read the log, so call this after any `fork`.
    pub fn start(file: &'static Recording, suppressions: Suppressions) -> io::Result<Self> {
        Ok(Self::with_reader(file, suppressions, LogReader::start(file)?))
    }

    fn with_reader(
        file: &'static Recording,
        suppressions: Suppressions,
        reader: LogReader,
    ) -> Self {
        let (hung, left_by_fork, suppressed_hangs, past_hangs, gaps) = Default::default();
        Self { file, suppressions, reader, hung, left_by_fork, suppressed_hangs, past_hangs, gaps }
    }

    /// Makes every later verdict incomplete, unless a suppression accepts the gap.
    pub fn add_gap(&mut self, gap: Gap) {
        self.gaps.push(gap);
    }

    /// The process and thread ids of the threads in hangs that can never end, as of the last poll.
    /// They are returned only once, and the caller should then end the program.
    pub fn hung_threads(&mut self, monitor: &Monitor, span: Span) -> Vec<(u32, u32)> {
        let Some(threads) = monitor.if_any_waits_long().filter(|_| self.hung.is_none()) else {
            self.left_by_fork.retain(|_, _| self.hung.is_some());
            return Vec::new();
        };
        let hangs = WaitGraph::new(&threads).errors(|thread, wait| self.is_inherited(thread, wait));
        let (mut hung, before) = (Vec::new(), std::mem::take(&mut self.left_by_fork));
        for hang in hangs {
            let waiter = ids(&threads[hang.members[0].thread]);
            if matches!(hang.cause, wait_graph::Cause::LeftByFork) {
                let polls = before.get(&waiter).map_or(1, |polls| polls.saturating_add(1));
                self.left_by_fork.insert(waiter, polls);
                if polls < POLLS_UNTIL_LEFT_BY_FORK {
                    continue;
                }
            }
            let is_shown = || {
                let names = &mut Names::new(self.file);
                Findings::new(names, &self.suppressions).add_hang(&threads, &hang, span)
            };
            if self.suppressions.is_empty()
                || (!self.suppressed_hangs.contains(&waiter) && is_shown())
            {
                hung.extend(hang.members.iter().map(|member| ids(&threads[member.thread])));
            } else {
                self.suppressed_hangs.insert(waiter);
            }
        }
        if !hung.is_empty() {
            self.hung = Some(threads);
        }
        hung
    }

    /// For a lock with no known holder: whether it was held at a `fork`, by a thread that the child
    /// does not have.
    fn is_inherited(&self, thread: &ThreadSnapshot, wait: &Wait) -> bool {
        // If the recording dropped any acquire, the holder may simply be unrecorded.
        if wait.holder_site == 0 || self.file.dropped.acquires.get() > 0 {
            return false;
        }
        let history = self.reader.history();
        let forkers = history.forkers(wait.image, thread.process);
        let tasks = crate::process::threads(thread.process);
        // The thread that called `fork` lives on as the child's main thread, and may still unlock.
        let may_be_forkers = wait.holder_thread == 0 || forkers.contains(&wait.holder_thread);
        let may_release = tasks.iter().any(|task| task.thread == wait.holder_thread)
            || (may_be_forkers && thread.thread != thread.process);
        !forkers.is_empty() && (tasks.len() == 1 || !may_release)
    }

    /// Reads the rest of the log. Call it once the program has ended: it skips unfinished records.
    pub fn stop(&mut self) {
        self.reader.stop();
    }

    /// The findings so far; it can be called repeatedly. `threads` come from the [`Monitor`]. With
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
        let threads = self.hung.as_deref().unwrap_or(threads);
        let waits = WaitGraph::new(threads);
        let errors = waits.errors(|thread, _| {
            self.left_by_fork
                .get(&ids(thread))
                .is_some_and(|&polls| polls >= POLLS_UNTIL_LEFT_BY_FORK)
        });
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

        let mut check = Check::with_gaps(gaps);
        check.suppressed = findings.suppressed.items.len() as u64;
        check.unused_suppressions = self.suppressions.unused();
        for item in findings.shown.items {
            match item {
                Item::Finding(finding) => check.findings.push(finding),
                Item::Misuse(misuse) => check.misuses.push(*misuse),
                Item::Hang(hang) => check.hangs.push(hang),
            }
        }
        (check, findings.entries)
    }
}
