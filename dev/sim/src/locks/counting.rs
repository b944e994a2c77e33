//! A plain reader-writer lock: one word counts the readers. A waiter spins, and then sleeps until
//! the lock is next free.

use rlock_core::sys::atomic::AtomicU32;
use rlock_core::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use rlock_core::sys::{self, EVERYONE};

use super::{sleep, wake};

const WRITER: u32 = 1;
const SLEEPERS: u32 = 2;
/// Where writers are preferred, those that wait are counted, and keep new readers out.
const WAITING_WRITER: u32 = 4;
const READER: u32 = 1 << 16;
const WAITING_WRITERS: u32 = READER - WAITING_WRITER;
const READERS: u32 = !(READER - 1);

/// In ticks: a few times the cost of a sleep and its wake.
const SPIN: u64 = 20_000;

pub struct Counting {
    word: AtomicU32,
    prefers_writers: bool,
}

impl Counting {
    /// Returns the word, once it has none of `bits`.
    fn await_clear(&self, bits: u32) -> u32 {
        let start = sys::ticks();
        loop {
            let word = self.word.load(Relaxed);
            if word & bits == 0 {
                return word;
            }
            if sys::ticks() - start < SPIN {
                sys::relax(0);
            } else if word & SLEEPERS != 0
                || self.word.compare_exchange(word, word | SLEEPERS, Relaxed, Relaxed).is_ok()
            {
                sleep(&self.word, word | SLEEPERS);
            }
        }
    }

    fn leave(&self, hold: u32) {
        let word = self.word.fetch_sub(hold, Release) - hold;
        if word & SLEEPERS != 0
            && (hold == WRITER || word & (WRITER | READERS) == 0)
            && self.word.fetch_and(!SLEEPERS, Relaxed) & SLEEPERS != 0
        {
            wake(&self.word, EVERYONE);
        }
    }

    fn lock_read(&self) {
        let bars = WRITER | WAITING_WRITERS;
        while self.word.fetch_add(READER, Acquire) & bars != 0 {
            if !self.prefers_writers {
                // This reader stays counted, which keeps the next writer out.
                self.await_clear(WRITER);
                return;
            }
            self.leave(READER);
            self.await_clear(bars);
        }
    }
}

impl super::RwLock for Counting {
    fn new(prefers_writers: bool) -> Self {
        Self { word: AtomicU32::new(0), prefers_writers }
    }

    fn read(&self, section: impl FnOnce()) {
        self.lock_read();
        section();
        self.leave(READER);
    }

    fn write(&self, section: impl FnOnce()) {
        if self.word.compare_exchange(0, WRITER, Acquire, Relaxed).is_err() {
            let waiting = if self.prefers_writers { WAITING_WRITER } else { 0 };
            if waiting != 0 {
                self.word.fetch_add(waiting, Relaxed);
            }
            let take =
                |word| self.word.compare_exchange(word, word - waiting + WRITER, Acquire, Relaxed);
            while take(self.await_clear(WRITER | READERS)).is_err() {}
        }
        section();
        self.leave(WRITER);
    }
}
