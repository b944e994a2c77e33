//! The checker's calls for running inside the program. Python uses them, and survives a hang by
//! raising an exception.

use rlock_record::format::{Access, Recording, Use, Word};

use super::Checker;
use super::findings::Findings;
use super::hangs::Scene;
use super::log_reader::LogReader;
use super::suppressions::Suppressions;
use super::wait_graph::{Hang, Member, WaitGraph};
use crate::clock::Span;
use crate::symbols::Names;
use crate::threads::{Held, ThreadSnapshot};

/// Further hangs are neither kept nor counted.
pub(super) const MAX_PAST_HANGS: usize = 4096;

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
    /// A checker with no thread of its own. The program must call [`Self::drain_log`] after
    /// anything that may write to the log.
    pub fn without_thread(file: &'static Recording, suppressions: Suppressions) -> Self {
        Self::with_reader(file, suppressions, LogReader::without_thread(file))
    }

    /// Reads the log if it is filling up.
    #[inline]
    pub fn drain_log(&self) {
        if self.file.checker.log.is_filling() {
            drop(self.reader.history());
        }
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

    fn keep(&mut self, threads: &[ThreadSnapshot], mut hang: Hang) {
        let its = Vec::from_iter(hang.members.iter().map(|member| threads[member.thread].clone()));
        hang.members.iter_mut().enumerate().for_each(|(at, member)| member.thread = at);
        if self.past_hangs.len() < MAX_PAST_HANGS {
            self.past_hangs.push((its, hang));
        }
    }
}
