//! The checker's side of a run: it reads the log, tells when the program hangs, and gives the
//! verdict. It needs only the recording, so it may also run inside the program.

mod findings;
mod hangs;
mod history;
mod in_process;
pub mod order;
mod reader;
mod suppressions;

use std::collections::{BTreeMap, BTreeSet};
use std::{fs, io};

use rlock_record::format::{Limit, Recording};

use crate::clock::Span;
use crate::symbols::{Names, python_in};
use crate::threads::{Monitor, Seen, Wait};
use findings::{Findings, Item, MOST_STEPS};
use hangs::Waits;
use history::{History, MOST_MISUSES, MOST_USES};
use in_process::MOST_PAST;
use reader::Reader;
use rlock_report::model::Check;
pub use suppressions::Suppressions;

/// A lock has no known holder for a moment whenever it changes hands, so it counts as left behind
/// by `fork` only after this many looks in a row.
const LOOKS_UNTIL_FORSAKEN: u32 = 3;

pub struct Checker {
    file: &'static Recording,
    suppressions: Suppressions,
    reader: Reader,
    /// The threads as they were when a hang was found.
    hung: Option<Vec<Seen>>,
    /// The threads whose locks seem left behind by `fork`, and for how many looks.
    forsaken: BTreeMap<(u32, u32), u32>,
    /// The threads whose hangs an entry accepts.
    excused: BTreeSet<(u32, u32)>,
    /// The hangs that the program has outlived, each with its threads.
    past: Vec<(Vec<Seen>, hangs::Hang)>,
}

fn ids(thread: &Seen) -> (u32, u32) {
    (thread.process, thread.thread)
}

impl Checker {
    /// Starts a thread, so it comes after any `fork`.
    pub fn start(file: &'static Recording, suppressions: Suppressions) -> io::Result<Self> {
        Ok(Self::with_reader(file, suppressions, Reader::start(file)?))
    }

    fn with_reader(file: &'static Recording, suppressions: Suppressions, reader: Reader) -> Self {
        let (hung, forsaken, excused, past) = Default::default();
        Self { file, suppressions, reader, hung, forsaken, excused, past }
    }

    /// A process and one thread of each hang that can never end, as of the last look. It gives
    /// them once, for the caller to end the program.
    pub fn hung_threads(&mut self, watch: &Monitor, span: Span) -> Vec<(u32, u32)> {
        let Some(threads) = watch.if_any_waits_long().filter(|_| self.hung.is_none()) else {
            self.forsaken.retain(|_, _| self.hung.is_some());
            return Vec::new();
        };
        let hangs = Waits::new(&threads).errors(|thread, wait| self.is_inherited(thread, wait));
        let (mut hung, before) = (Vec::new(), std::mem::take(&mut self.forsaken));
        for hang in hangs {
            let waiter = ids(&threads[hang.parties[0].thread]);
            if matches!(hang.verdict, hangs::Verdict::LeftByFork) {
                let looks = before.get(&waiter).map_or(1, |looks| looks.saturating_add(1));
                self.forsaken.insert(waiter, looks);
                if looks < LOOKS_UNTIL_FORSAKEN {
                    continue;
                }
            }
            let stands = || {
                let names = &mut Names::new(self.file);
                Findings::new(names, &self.suppressions).add_hang(&threads, &hang, span)
            };
            if self.suppressions.is_empty() || (!self.excused.contains(&waiter) && stands()) {
                hung.extend(hang.parties.iter().map(|party| ids(&threads[party.thread])));
            } else {
                self.excused.insert(waiter);
            }
        }
        if !hung.is_empty() {
            self.hung = Some(threads);
        }
        hung
    }

    /// Whether a lock that no thread is known to hold was taken before a fork, for good.
    fn is_inherited(&self, thread: &Seen, wait: &Wait) -> bool {
        // Holds that found no room are unknown too.
        if wait.holder_site == 0 || self.file.dropped.acquires.get() > 0 {
            return false;
        }
        let history = self.reader.history();
        let forkers = history.forkers(wait.image, thread.process);
        let tasks = fs::read_dir(format!("/proc/{}/task", thread.process)).into_iter().flatten();
        let tasks: Vec<u32> =
            tasks.flatten().filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
        // The thread that forked lives on as the first, and may yet release what it held.
        let may_be_forkers = wait.taken_by == 0 || forkers.contains(&wait.taken_by);
        let may_release =
            tasks.contains(&wait.taken_by) || (may_be_forkers && thread.thread != thread.process);
        !forkers.is_empty() && (tasks.len() == 1 || !may_release)
    }

    /// The program has ended, so an event that is unfinished will stay so.
    pub fn stop(&mut self) {
        self.reader.stop();
    }

    /// What has been found so far; it may be asked again. `threads` are the [`Monitor`]'s. With
    /// `with_entries`, also gives the lines of a file of suppressions that accepts the findings.
    pub fn verdict(
        &self,
        threads: &[Seen],
        span: Span,
        names: &mut Names,
        with_entries: bool,
    ) -> (Check, BTreeSet<String>) {
        let history = self.reader.history();
        let mut findings = Findings::new(names, &self.suppressions);
        let threads = self.hung.as_deref().unwrap_or(threads);
        let waits = Waits::new(threads);
        let errors = waits.errors(|thread, _| {
            self.forsaken.get(&ids(thread)).is_some_and(|&looks| looks >= LOOKS_UNTIL_FORSAKEN)
        });
        for hang in errors.iter().chain(&waits.long_waits(&errors)) {
            findings.add_hang(threads, hang, span);
        }
        for (threads, hang) in &self.past {
            findings.add_hang(threads, hang, span);
        }
        let is_searched = findings.add_cycles(&history, with_entries);
        findings.add_misuses(&history);

        let mut check = Check {
            complete: true,
            suppressed: findings.suppressed.items.len() as u64,
            unused_suppressions: self.suppressions.unused(),
            ..Check::default()
        };
        self.note_limits(&history, &mut check);
        if !is_searched {
            check.reach("the search for cycles reached its limit of work".into());
        }
        if findings.shown.is_cut {
            check.reach(format!("findings passed the limit of {MOST_STEPS} steps"));
        }
        for item in findings.shown.items {
            match item {
                Item::Finding(finding) => check.findings.push(finding),
                Item::Misuse(misuse) => check.misuses.push(*misuse),
                Item::Hang(hang) => check.hangs.push(hang),
            }
        }
        (check, findings.entries)
    }

    fn note_limits(&self, history: &History, check: &mut Check) {
        let reached = |limit: Limit| self.file.checker.reached[limit as usize].get() > 0;
        let limits = [
            (self.file.attached.get() == 0, "no process loaded the library".into()),
            (
                self.file.unseen.iter().any(|it| it.get() != 0),
                "a process left locks to libc".into(),
            ),
            (python_in(self.file) == Some(false), "Python's own locks were not seen".into()),
            (self.past.len() == MOST_PAST, format!("hangs reached the limit of {MOST_PAST}")),
            (reached(Limit::Threads), "too many threads held locks or waited at once".into()),
            (reached(Limit::Holds), "too many locks were held at once".into()),
            (reached(Limit::Addresses), "small locks or libc's were at too many addresses".into()),
            (reached(Limit::Log), "a process or rlock was stopped, and events were lost".into()),
            (history.has_lost_process, "a process was in another PID namespace".into()),
            (
                history.dropped_orders > 0,
                format!("the orders of live locks passed the limit of {MOST_USES} uses"),
            ),
            (history.dropped_misuses > 0, format!("misuses passed the limit of {MOST_MISUSES}")),
        ];
        limits.into_iter().filter(|it| it.0).for_each(|(_, limit)| check.reach(limit));
    }
}
