//! The latest waits and holds, one by one.

use super::lock::Kind;
use super::tables::Word;
use super::thread::Threads;

pub const INTERVALS: usize = 1 << 15;
/// A shorter wait or hold is left out. So a thread adds at most one entry in this many ticks.
pub const SHORTEST_INTERVAL: u64 = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    LockWait,
    OtherWait,
    Hold,
    SharedHold,
}

#[derive(Clone, Copy)]
pub struct Interval {
    pub start: u64,
    pub end: u64,
    /// A key of [`Threads`].
    pub thread: u64,
    pub activity: Activity,
    pub kind: Kind,
    /// The lock's id, or 0 for any other wait.
    pub lock: u16,
    /// Labels: where the thread waited or locked, and for a hold where it unlocked.
    pub stack: u16,
    pub unlock: u16,
}

impl Interval {
    /// The process and the thread.
    pub fn ids(self) -> (u32, u32) {
        Threads::ids(self.thread)
    }
}

/// A ring, in which the newest entry replaces the oldest.
#[repr(C, align(64))]
pub struct Timeline {
    /// Each entry's first word is its start, which is 0 while the rest is written.
    entries: [[Word; 4]; INTERVALS],
    added: Word,
}

impl Timeline {
    pub fn add(&self, interval: Interval) {
        let Interval { activity, kind, lock, stack, unlock, .. } = interval;
        let parts = [(activity as u16) << 8 | kind as u16, lock, stack, unlock];
        let [start, end, thread, rest] = &self.entries[self.added.add(1) as usize % INTERVALS];
        start.set(0);
        end.set(interval.end);
        thread.set(interval.thread);
        rest.set(parts.into_iter().fold(0, |word, part| word << 16 | u64::from(part)));
        start.set(interval.start);
    }

    /// Whether entries have been replaced.
    pub fn has_wrapped(&self) -> bool {
        self.added.get() > INTERVALS as u64
    }

    pub fn all(&self) -> impl Iterator<Item = Interval> {
        use Activity::*;
        self.entries.iter().take(self.added.get() as usize).filter_map(|words| {
            let [start, end, thread, rest] = words.each_ref().map(Word::get);
            let [sort, lock, stack, unlock] = [48, 32, 16, 0].map(|shift| (rest >> shift) as u16);
            let activity = *[LockWait, OtherWait, Hold, SharedHold].get(usize::from(sort >> 8))?;
            let kind = *Kind::ALL.get(usize::from(sort & 0xff))?;
            let is_whole = start != 0 && start <= end && words[0].get() == start;
            is_whole.then_some(Interval { start, end, thread, activity, kind, lock, stack, unlock })
        })
    }
}
