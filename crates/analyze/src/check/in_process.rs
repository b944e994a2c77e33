//! The checker's calls for running inside the program. Python uses them, and survives a hang by
//! raising an exception.

use std::collections::BTreeSet;

use rlock_record::format::{Access, Recording, Use, Word};
use rlock_report::model::Stack;

use super::Checker;
use super::findings::Findings;
use super::hangs::Scene;
use super::history::recorded;
use super::log_reader::LogReader;
use super::order::Askers;
use super::suppressions::Suppressions;
use super::wait_graph::{Hang, Member, WaitGraph};
use crate::clock::Span;
use crate::symbols::Names;
use crate::threads::{Held, ThreadSnapshot};

/// Further hangs are neither kept nor counted.
pub(super) const MAX_PAST_HANGS: usize = 4096;

/// Who asked for a lock; the locks that they held, and last that one. Each comes with a number for its
/// process, unless it is shared or the reader's own.
type Request = (Askers, Vec<(Option<u32>, Use)>);

/// A nested read deadlocks only because a writer is queued between the two reads. This finds that
/// writer, and adds its request as a hold, so that the finding shows both threads.
fn writer_ahead_of(
    reader: Member,
    threads: &mut [ThreadSnapshot],
    file: &Recording,
) -> Option<Member> {
    let (its, hold) = (&threads[reader.thread], reader.hold?);
    let (read, held) = (its.wait.as_ref()?.wanted, its.held[hold].what);
    if [read.what.access, held.access].contains(&Access::Exclusive) {
        return None;
    }
    let is_write = |it: &Use| it.address == read.address && it.what.access == Access::Exclusive;
    let mut waits = threads.iter().map(|thread| Some(thread.wait.as_ref()?.wanted)).enumerate();
    let (thread, write) = waits.find_map(|(at, wanted)| Some((at, wanted.filter(is_write)?)))?;
    let stack = file.labels.get((write.stack as usize).checked_sub(1)?).unwrap_or_default();
    let frames = stack.iter().skip(1).map(Word::get).collect();
    let held = &mut threads[thread].held;
    held.push(Held { address: write.address, what: write.what, frames });
    Some(Member { thread, hold: Some(held.len() - 1) })
}

impl Checker {
    /// A checker with no thread of its own. The program must call [`Self::read_log`] often.
    pub fn without_thread(file: &'static Recording, suppressions: Suppressions) -> Self {
        Self::with_reader(file, suppressions, LogReader::without_thread(file))
    }

    /// Returns whether the log is filling up, so that the next call should follow at once.
    pub fn read_log(&mut self) -> bool {
        self.reader.take_turn()
    }

    /// Each request that sets an order, as the thread with the key `own` sees it.
    pub fn requests(&self, own: u64) -> Vec<Request> {
        let history = self.reader.history();
        let placed = |node| (history.other_space(node, own), recorded(node));
        let requests = history.graph.requests();
        requests.map(|(askers, uses)| (askers, uses.into_iter().map(placed).collect())).collect()
    }

    /// The stack of a [`Use`], which may have come through the log.
    pub fn stack(&self, number: u32, names: &mut Names) -> Stack {
        let locations = match self.reader.history().stacks.get(number) {
            Some((layout, frames)) => names.locations_in(layout, frames),
            None => names.locations(number as u16),
        };
        names.stack(&locations)
    }

    /// If the wait of `threads[0]` would complete a cycle of waits, records a finding. Returns the
    /// number of threads in the cycle, unless it is suppressed.
    pub fn note_if_deadlock(
        &mut self,
        mut threads: Vec<ThreadSnapshot>,
        span: impl Fn() -> Span,
    ) -> Option<usize> {
        if threads.iter().all(|thread| thread.held.is_empty()) {
            return None;
        }
        let mut hangs = WaitGraph::new(&threads).errors(|_, _| false).into_iter();
        let mut hang = hangs.find(|hang| hang.members.iter().any(|member| member.thread == 0))?;
        if let [reader] = hang.members[..] {
            hang.members.extend(writer_ahead_of(reader, &mut threads, self.file));
        }
        let names = &mut Names::new(self.file);
        let is_shown = Findings::new(names, &self.suppressions).add_hang(&threads, &hang, span());
        let size = hang.members.len();
        self.keep(&threads, hang);
        is_shown.then_some(size)
    }

    /// Records what [`Self::hung_threads`] found as findings, and lets it report new hangs.
    pub fn resume_after_hang(&mut self) {
        let Scene { threads, hangs } = self.hangs.certain.take().unwrap_or_default();
        hangs.into_iter().for_each(|hang| self.keep(&threads, hang));
    }

    /// Records the errors that the thread with this key is in, though they were not yet certain.
    pub fn keep_hangs_of(&mut self, key: u64, threads: &[ThreadSnapshot]) {
        for hang in WaitGraph::new(threads).errors(|thread, _| self.hangs.is_left_by_fork(thread)) {
            if hang.members.iter().any(|member| threads[member.thread].key == key) {
                self.keep(threads, hang);
            }
        }
    }

    fn keep(&mut self, threads: &[ThreadSnapshot], mut hang: Hang) {
        let its = Vec::from_iter(hang.members.iter().map(|member| threads[member.thread].clone()));
        hang.members.iter_mut().enumerate().for_each(|(at, member)| member.thread = at);
        // A thread that cannot raise, such as a greenlet, is found in the same wait again.
        let waits = |threads: &[ThreadSnapshot]| {
            BTreeSet::from_iter(
                threads.iter().filter_map(|it| Some((it.key, it.wait.as_ref()?.since))),
            )
        };
        let new = waits(&its);
        // A wait that was refused never began.
        let is_repeat = new.iter().all(|&(_, since)| since != 0)
            && self.past_hangs.iter().any(|(earlier, _)| waits(earlier) == new);
        if !is_repeat && self.past_hangs.len() < MAX_PAST_HANGS {
            self.past_hangs.push((its, hang));
        }
    }
}
