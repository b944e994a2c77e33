//! Writes events to the log, and leaves out most repeats.
//!
//! [`Checker::recent`] is a cache from an event's hash to its record in the log. An event is left
//! out only if that record is still there, and equal. Otherwise it is logged again, which does no
//! harm, since the reader drops repeats too.

use rlock_core::sys::{PID_BITS, ticks};

use super::lifecycle::FORKED_AT;
use crate::errno::keeping_errno;
use crate::format::*;
use crate::recorder::Recorder;

/// The parts of an entry: where the record starts, whether two threads have logged the event, and
/// the top of its hash.
const START: u64 = (1 << 48) - 1;
const FROM_TWO: u64 = 1 << 48;
const TAG: u64 = !(START | FROM_TWO);
/// The part of the cache that is in use doubles as the log grows. Spread over all of it, a few
/// thousand events would each have a page of their own, and miss the TLB.
const WORDS_PER_BUCKET: u64 = 16;
const MIN_BUCKETS: u64 = 1 << 10;
/// A writer polls a full log, and gives up once the reader has not moved for about ten seconds.
const POLL_NS: i64 = 1_000_000;
const MAX_POLLS: u32 = 10_000;

/// An event that is not in the cache: the entry to fill once it is logged, and that entry's flags.
pub(super) struct NewEvent(&'static Word, u64);

impl NewEvent {
    pub(super) fn cache(self, start: u64) {
        self.0.set(self.1 | start & START);
    }
}

impl Recorder {
    /// `None` if this process has lately logged this event, from the thread with the key `me` or
    /// from two. `is_same` is given a record from its subject on.
    #[inline(always)]
    pub(super) fn new_event(
        self,
        (event, me): (Event, u64),
        hash: u64,
        is_same: impl FnOnce(&[Word]) -> bool,
    ) -> Option<NewEvent> {
        let Checker { log, recent, .. } = &self.file.checker;
        let hash = mix(hash, me >> PID_BITS);
        let in_use = (log.head() / WORDS_PER_BUCKET).max(MIN_BUCKETS).next_power_of_two();
        let entries = &recent[(hash & (in_use - 1)) as usize % recent.len()];
        let tag = (hash | 1 << 63) & TAG;
        let mut known = entries.iter().map(|entry| (entry, entry.get()));
        let Some((entry, known)) = known.find(|&(_, it)| it == 0 || it & TAG == tag) else {
            return Some(NewEvent(&entries[(ticks() >> 4) as usize % entries.len()], tag));
        };
        let logged_by = log.look_back(
            known & START,
            #[inline(always)]
            |words| {
                let [logged, thread, record @ ..] = words else { return None };
                let (logged, thread) = (logged.get(), thread.get());
                let is_ours = logged == event as u64 && thread >> PID_BITS == me >> PID_BITS;
                (is_ours && is_same(record)).then_some(thread)
            },
        );
        match logged_by.filter(|_| known != 0 && known & START >= FORKED_AT.get()) {
            Some(thread) if thread == me || known & FROM_TWO != 0 => None,
            Some(_) => Some(NewEvent(entry, tag | FROM_TWO)),
            None => Some(NewEvent(entry, tag)),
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
        self.write_log(2 + Use::WORDS * (1 + count), words)
    }

    /// Has `rlock` free the stacks and mappings of programs that have ended. Returns false if there were none.
    #[cold]
    pub(crate) fn wait_for_room(self) -> bool {
        let room = &self.file.checker.room;
        room.replace(Room::MayBeFreed as u64, Room::Wanted as u64);
        for polls in (0..).take_while(|_| room.get() == Room::Wanted as u64) {
            if !sleep_until_next_poll(polls) {
                room.set(Room::NoneToFree as u64);
            }
        }
        room.get() != Room::NoneToFree as u64
    }

    /// Writes a record of `most` words, or fewer.
    #[inline]
    pub(crate) fn write_log(self, most: usize, words: impl Iterator<Item = u64>) -> Option<u64> {
        let start = self.file.checker.log.write(most, words, sleep_until_next_poll);
        if start.is_none() {
            self.note_limit(Limit::Log);
        }
        start
    }
}

/// The system call is raw, since libc's is a cancellation point.
fn sleep_until_next_poll(polls: u32) -> bool {
    let time = libc::timespec { tv_sec: 0, tv_nsec: POLL_NS };
    // SAFETY: a valid time, and no place for what is left of it.
    keeping_errno(|| unsafe { libc::syscall(libc::SYS_nanosleep, &raw const time, 0usize) });
    polls < MAX_POLLS
}
