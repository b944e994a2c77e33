//! The checker inside a program that lives on after a hang, as Python can by raising an exception.

use rlock_record::format::{Access, Recording, Use, Word};

use super::findings::Findings;
use super::hangs::{Hang, Party, Waits};
use super::reader::Reader;
use super::suppressions::Suppressions;
use super::{Checker, ids};
use crate::clock::Span;
use crate::symbols::Names;
use crate::threads::{Held, Seen};

/// More hangs than these are not kept, nor counted.
pub(super) const MOST_PAST: usize = 4096;

/// A nested read waits for itself only through a writer, whose place in the queue counts as a hold.
fn writer_ahead_of(reader: Party, threads: &mut [Seen], file: &Recording) -> Option<Party> {
    let (its, hold) = (&threads[reader.thread], reader.hold?);
    let (read, held) = (its.wait.as_ref()?.wanted, its.held[hold].what);
    if [read.what.access, held.access].contains(&Access::Exclusive) {
        return None;
    }
    let is_write = |it: &Use| it.address == read.address && it.what.access == Access::Exclusive;
    let mut waits = threads.iter().map(|thread| Some(thread.wait.as_ref()?.wanted)).enumerate();
    let (thread, write) = waits.find_map(|(at, wanted)| Some((at, wanted.filter(is_write)?)))?;
    let stack = file.labels.get(usize::from(write.stack).checked_sub(1)?).unwrap_or_default();
    let frames = stack.iter().skip(1).map(Word::get).collect();
    let held = &mut threads[thread].held;
    held.push(Held { address: write.address, what: write.what, frames });
    Some(Party { thread, hold: Some(held.len() - 1) })
}

impl Checker {
    /// The program must call [`Self::drain_log`] after whatever may write to the log.
    pub fn without_thread(file: &'static Recording, suppressions: Suppressions) -> Self {
        Self::with_reader(file, suppressions, Reader::without_thread(file))
    }

    #[inline]
    pub fn drain_log(&self) {
        if self.file.checker.log.is_filling() {
            drop(self.reader.history());
        }
    }

    /// If the first of `threads` is about to close a ring of waits, notes that as a finding.
    /// Returns the size of the ring, unless an entry accepts it.
    pub fn note_if_deadlock(
        &mut self,
        mut threads: Vec<Seen>,
        span: impl Fn() -> Span,
    ) -> Option<usize> {
        if threads.iter().all(|thread| thread.held.is_empty()) {
            return None;
        }
        let mut hangs = Waits::new(&threads).errors(|_, _| false).into_iter();
        let mut hang = hangs.find(|hang| hang.parties.iter().any(|party| party.thread == 0))?;
        if let [reader] = hang.parties[..] {
            hang.parties.extend(writer_ahead_of(reader, &mut threads, self.file));
        }
        let names = &mut Names::new(self.file);
        let stands = Findings::new(names, &self.suppressions).add_hang(&threads, &hang, span());
        let size = hang.parties.len();
        self.keep(&threads, hang);
        stands.then_some(size)
    }

    /// Keeps what [`Self::hung_threads`] found as findings, and has it look for more.
    pub fn resume_after_hang(&mut self) {
        let threads = self.hung.take().unwrap_or_default();
        for hang in Waits::new(&threads).errors(|_, _| false) {
            if !self.excused.contains(&ids(&threads[hang.parties[0].thread])) {
                self.keep(&threads, hang);
            }
        }
    }

    fn keep(&mut self, threads: &[Seen], mut hang: Hang) {
        let its = Vec::from_iter(hang.parties.iter().map(|party| threads[party.thread].clone()));
        hang.parties.iter_mut().enumerate().for_each(|(at, party)| party.thread = at);
        if self.past.len() < MOST_PAST {
            self.past.push((its, hang));
        }
    }
}
