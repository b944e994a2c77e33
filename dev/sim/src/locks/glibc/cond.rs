//! Waiters take numbers, and fall into two groups. Signals go to the older group, as tokens in its
//! futex word. Once all of it has been signalled, the newer group takes its place.

use rlock_core::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use rlock_core::sys::atomic::{AtomicU32, AtomicU64};
use rlock_core::sys::{Cell, EVERYONE};

use super::mutex::{Mutex, Word};
use crate::locks::{self, sleep, wake};

#[derive(Default)]
pub struct Cond {
    /// The next waiter's number, above one bit that names the newer group.
    arrivals: AtomicU64,
    waiters: AtomicU32,
    /// The older group's first number. Every waiter before it has been signalled.
    first: AtomicU64,
    /// Each group's tokens, counted from its first number, so that an old value is never mistaken.
    tokens: [AtomicU32; 2],
    /// Guards the rest: where the older group ends, and how many in it lack a token.
    signalling: Word,
    end: Cell<u64>,
    unsignalled: Cell<u32>,
}

impl Cond {
    /// Gives up to `most` tokens to the older group, or to the newer if the older needs none.
    /// Returns the word to wake.
    fn give(&self, most: u32) -> Option<&AtomicU32> {
        let arrivals = self.arrivals.load(Relaxed);
        let mut older = &self.tokens[!arrivals as usize & 1];
        if self.unsignalled.get() == 0 {
            let first = self.end.get();
            if arrivals >> 1 == first {
                return None;
            }
            self.first.store(first, Relaxed);
            self.end.set(self.arrivals.fetch_xor(1, Release) >> 1);
            self.unsignalled.set((self.end.get() - first) as u32);
            older = &self.tokens[arrivals as usize & 1];
            older.store(first as u32, Release);
        }
        let count = self.unsignalled.get().min(most);
        older.fetch_add(count, Relaxed);
        self.unsignalled.set(self.unsignalled.get() - count);
        Some(older)
    }

    fn notify(&self, most: u32) {
        if self.waiters.load(Relaxed) == 0 {
            return;
        }
        self.signalling.lock();
        if most == EVERYONE && self.unsignalled.get() != 0 {
            self.give(most).inspect(|word| wake(word, most));
        }
        let word = self.give(most);
        self.signalling.unlock();
        word.inspect(|word| wake(word, most));
    }
}

impl locks::Cond for Cond {
    type Mutex = Mutex;

    fn lock(mutex: &Mutex) {
        mutex.lock();
    }

    fn unlock(mutex: &Mutex) {
        mutex.unlock();
    }

    fn wait(&self, mutex: &Mutex) {
        let arrival = self.arrivals.fetch_add(2, Acquire);
        let (number, word) = (arrival >> 1, &self.tokens[arrival as usize & 1]);
        self.waiters.fetch_add(1, Relaxed);
        mutex.unlock();
        loop {
            let (tokens, first) = (word.load(Acquire), self.first.load(Relaxed));
            if number < first {
                break;
            } else if u64::from(tokens) <= first {
                sleep(word, tokens);
            } else if word.compare_exchange(tokens, tokens - 1, Acquire, Relaxed).is_ok() {
                break;
            }
        }
        self.waiters.fetch_sub(1, Release);
        mutex.relock();
    }

    fn signal(&self, _: &Mutex) {
        self.notify(1);
    }

    fn broadcast(&self, _: &Mutex) {
        self.notify(EVERYONE);
    }
}
