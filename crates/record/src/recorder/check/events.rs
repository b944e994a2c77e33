//! Writes to the log, and keeps from it most of what it has had.
//!
//! An entry of [`Checker::recent`] leads from an event's hash to its record in the log. The event
//! is left out only if that record says the same. An entry may be replaced at any time, and the log
//! comes round to every record; the event is then logged again, and the reader knows it.

use rlock_core::sys::{PID_BITS, ticks};

use super::super::{Caller, Recorder, keeping_errno};
use crate::format::*;

/// The parts of an entry: where the record starts, whether two threads have logged the event, and
/// the top of its hash.
const START: u64 = (1 << 48) - 1;
const FROM_TWO: u64 = 1 << 48;
const TAG: u64 = !(START | FROM_TWO);
/// A full log is waited for in naps, until the reader has not moved for about ten seconds.
const NAP_NS: i64 = 1_000_000;
const MOST_NAPS: u32 = 10_000;

/// An event that is to be logged: the entry to make afterwards.
pub(super) struct News(&'static Word, u64);

impl News {
    pub(super) fn remember(self, start: u64) {
        self.0.set(self.1 | start & START);
    }
}

impl Recorder {
    /// `None` if this process has lately logged this event, from this thread or from two. `is_same`
    /// is given a record from its subject on.
    #[inline]
    pub(super) fn news(
        self,
        event: Event,
        hash: u64,
        is_same: impl FnOnce(Record<'_>) -> bool,
    ) -> Option<News> {
        let (me, Checker { log, recent, .. }) = (self.thread_key(), &self.file.checker);
        let hash = mix(hash, me >> PID_BITS);
        let (tag, entries) = ((hash | 1 << 63) & TAG, &recent[hash as usize % recent.len()]);
        let mut known = entries.iter().map(|entry| (entry, entry.get()));
        let Some((entry, known)) = known.find(|&(_, it)| it == 0 || it & TAG == tag) else {
            return Some(News(&entries[(ticks() >> 4) as usize % entries.len()], tag));
        };
        let logger = |mut record: Record<'_>| {
            let (logged, thread) = (record.next()?, record.next()?);
            let is_ours = logged == event as u64 && thread >> PID_BITS == me >> PID_BITS;
            (is_ours && is_same(record)).then_some(thread)
        };
        match (known != 0).then(|| log.look_back(known & START, logger)).flatten() {
            Some(thread) if thread == me || known & FROM_TWO != 0 => None,
            Some(_) => Some(News(entry, tag | FROM_TWO)),
            None => Some(News(entry, tag)),
        }
    }

    #[cold]
    pub(super) fn log_order(
        self,
        news: News,
        thread: &Thread,
        count: usize,
        (address, what, caller): (u64, u64, Caller),
    ) {
        let subject = [address, what, self.stack::<FRAMES>(caller).into()];
        // A new label can take long, and the reader would wait.
        self.map_held_frames(thread);
        let held = self.file.threads.in_use(thread);
        let held = held.map(|(hold, what)| [hold.address.get(), what, hold.label.get()]);
        if let Some(start) = self.log(Event::Order, subject, count, held) {
            news.remember(start);
        }
    }

    /// `held` has `count` packed uses, or fewer. Returns where the record starts, unless it is lost.
    pub(super) fn log(
        self,
        event: Event,
        subject: [u64; Use::WORDS],
        count: usize,
        held: impl IntoIterator<Item = [u64; Use::WORDS]>,
    ) -> Option<u64> {
        let uses = [subject].into_iter().chain(held).flatten();
        let words = [event as u64, self.thread_key()].into_iter().chain(uses);
        let start = self.file.checker.log.write(2 + Use::WORDS * (1 + count), words, nap);
        if start.is_none() {
            self.reach(Limit::Log);
        }
        start
    }
}

/// The system call is raw, since libc's is a cancellation point.
fn nap(naps: u32) -> bool {
    let time = libc::timespec { tv_sec: 0, tv_nsec: NAP_NS };
    // SAFETY: a valid time, and no place for what is left of it.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_nanosleep, &raw const time, 0usize) });
    naps < MOST_NAPS
}
