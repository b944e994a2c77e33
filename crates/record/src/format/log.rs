//! The checker's events, on their way from the program to the one reader that keeps them.
//!
//! A ring of records, each a stamp, a length and that many words. Positions only grow. A writer
//! reserves its words, fills them, and stamps them last. It may die in between, so the reader can
//! pass over a gap to the next stamp.

use core::ops::Range;

use super::tables::{Word, mix};

const WORDS: usize = 1 << 19;
const HEADER: u64 = 2;

#[repr(C, align(64))]
struct Position(Word);

#[repr(C)]
pub struct Log {
    /// The end of what is reserved.
    head: Position,
    /// The end of what is read.
    tail: Position,
    /// The tail plus one, if a writer gave up waiting there. Others then do not wait until it moves.
    abandoned: Position,
    /// The end of the last gap.
    skipped: Position,
    words: [Word; WORDS],
}

/// The words of one record.
pub struct Record<'a> {
    log: &'a Log,
    positions: Range<u64>,
}

impl Iterator for Record<'_> {
    type Item = u64;

    #[inline]
    fn next(&mut self) -> Option<u64> {
        self.positions.next().map(|position| self.log.word(position).get())
    }
}

#[inline]
fn stamp(position: u64) -> u64 {
    mix(0, position) | 1
}

impl Log {
    #[inline]
    fn word(&self, position: u64) -> &Word {
        &self.words[position as usize % WORDS]
    }

    /// Where the next record will be. It serves as a clock.
    #[inline]
    pub fn head(&self) -> u64 {
        self.head.0.get()
    }

    pub fn tail(&self) -> u64 {
        self.tail.0.get()
    }

    /// Whether the log is full enough that the reader should not sleep.
    pub fn is_filling(&self) -> bool {
        self.head().wrapping_sub(self.tail()) > WORDS as u64 / 16
    }

    /// Writes up to `most` words, and then zeros. While there is no room it calls `wait` with the
    /// number of waits since the reader last moved, until that gives false. Returns where the
    /// record starts, or `None` if it is lost.
    pub fn write(
        &self,
        most: usize,
        words: impl Iterator<Item = u64>,
        wait: impl Fn(u32) -> bool,
    ) -> Option<u64> {
        let (size, mut waits, mut last) = (HEADER + most as u64, 0, 0);
        let start = loop {
            let (tail, head) = (self.tail(), self.head());
            if head.wrapping_sub(tail).saturating_add(size) <= WORDS as u64 {
                if self.head.0.replace(head, head.wrapping_add(size)) {
                    break head;
                }
                continue;
            }
            (waits, last) = (if tail == last { waits + 1 } else { 0 }, tail);
            if self.abandoned.0.get() == tail.wrapping_add(1) || !wait(waits) {
                self.abandoned.0.set(tail.wrapping_add(1));
                return None;
            }
        };
        let mut at = start;
        [most as u64]
            .into_iter()
            .chain(words)
            .chain(core::iter::repeat(0))
            .take(1 + most)
            .for_each(|word| {
                at = at.wrapping_add(1);
                self.word(at).set(word);
            });
        self.word(start).set(stamp(start));
        // Otherwise this thread was stopped for so long that the reader passed over it.
        (self.skipped.0.get() <= start).then_some(start)
    }

    #[inline]
    fn record(&self, start: u64) -> Option<Record<'_>> {
        (self.word(start).get() == stamp(start)).then(|| {
            let (first, length) = (start + HEADER, self.word(start + 1).get().min(WORDS as u64));
            Record { log: self, positions: first..first + length }
        })
    }

    /// Gives the next record's words to `read`. Returns false if it is not there yet.
    pub fn read(&self, read: impl FnOnce(Record<'_>)) -> bool {
        let Some(record) = self.record(self.tail()) else { return false };
        let end = record.positions.end;
        read(record);
        self.tail.0.set(end);
        true
    }

    /// What `read` makes of an earlier record. `None` if the ring has come round to that, or it
    /// lies across the ring's end.
    #[inline(always)]
    pub fn look_back<T>(&self, start: u64, read: impl FnOnce(&[Word]) -> Option<T>) -> Option<T> {
        let [found, length, rest @ ..] = &self.words[start as usize % WORDS..] else { return None };
        let words = (found.get() == stamp(start)).then(|| rest.get(..length.get() as usize))??;
        // The head comes last: a writer moves it before it overwrites a word.
        read(words).filter(|_| self.head().wrapping_sub(start) <= WORDS as u64)
    }

    /// Passes over unfinished records to the next that is finished, or to `end`.
    pub fn skip_gap(&self, end: u64) {
        let mut places = (self.tail()..end).take(WORDS);
        let next = places.find(|&at| self.word(at).get() == stamp(at));
        let next = next.unwrap_or(end.max(self.tail()));
        self.skipped.0.set(next);
        self.tail.0.set(next);
    }

    /// Nothing more will be read, so no writer is to wait.
    pub fn close(&self) {
        self.abandoned.0.set(self.tail().wrapping_add(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log() -> Box<Log> {
        let layout = std::alloc::Layout::new::<Log>();
        // SAFETY: zeros are an empty log.
        unsafe { Box::from_raw(std::alloc::alloc_zeroed(layout).cast()) }
    }

    fn next(log: &Log) -> Option<Vec<u64>> {
        let mut record = None;
        log.read(|words| record = Some(words.collect()));
        record
    }

    #[test]
    fn records_come_in_order_round_the_ring() {
        let log = log();
        for number in 0..WORDS as u64 / 2 {
            assert!(log.write(3, [number, 7].into_iter(), |_| false).is_some());
            assert_eq!((next(&log), next(&log)), (Some(vec![number, 7, 0]), None));
        }
    }

    #[test]
    fn a_dead_writers_gap_is_passed_over() {
        let log = log();
        log.head.0.add(10);
        log.write(1, [5].into_iter(), |_| false);
        assert_eq!(next(&log), None);
        log.skip_gap(log.head());
        assert_eq!(next(&log), Some(vec![5]));
    }

    #[test]
    fn a_reader_that_has_stopped_is_waited_for_once() {
        let log = log();
        while log.write(1000, [].into_iter(), |waits| waits < 3).is_some() {}
        assert!(log.write(1000, [].into_iter(), |_| panic!("waited again")).is_none());
        assert!(next(&log).is_some() && log.write(1000, [].into_iter(), |_| false).is_some());
    }

    #[test]
    fn a_record_can_be_looked_at_until_a_writer_has_its_words() {
        let log = log();
        let start = log.write(1, [5].into_iter(), |_| false).unwrap();
        log.head.0.set(start + WORDS as u64);
        assert_eq!(log.look_back(start, |words| Some(words[0].get())), Some(5));
        log.head.0.add(1);
        assert_eq!(log.look_back(start, |words| Some(words[0].get())), None);
    }
}
