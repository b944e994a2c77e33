//! `sem_t`: the permits in one half of a word, and the waiters in the other.

use rlock_core::sys::atomic::AtomicU64;
use rlock_core::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use rlock_core::sys::{self, ANY_CHANNEL, FutexWord};

const WAITER: u64 = 1 << 32;

pub struct Semaphore(AtomicU64);

impl crate::locks::Semaphore for Semaphore {
    fn new(permits: u64) -> Self {
        Self(AtomicU64::new(permits))
    }

    /// One try, after which it counts as a waiter.
    fn wait(&self) {
        let word = self.0.load(Relaxed);
        if word as u32 != 0 && self.0.compare_exchange(word, word - 1, Acquire, Relaxed).is_ok() {
            return;
        }
        self.0.fetch_add(WAITER, Relaxed);
        let take = |word| (word as u32 != 0).then(|| word - 1 - WAITER);
        while self.0.fetch_update(Acquire, Relaxed, take).is_err() {
            sys::wait(&self.0, 0, ANY_CHANNEL, None);
        }
    }

    fn post(&self) {
        if self.0.fetch_update(Release, Relaxed, |word| Some(word + 1)).unwrap() >= WAITER {
            sys::wake(self.0.address(), 1, ANY_CHANNEL);
        }
    }
}
