//! A flag that threads can wait to see set.
//!
//! | bits | meaning |
//! | --- | --- |
//! | 0 | `SET` |
//! | 1 | `SLEEPERS`: the next `set` must wake |
//! | 2..64 | the generation: how many times the flag has been cleared or pulsed |
//!
//! A waiter waits for any change to the flag or the generation, so a `set` releases it even if a
//! `clear` follows before it runs.

use crate::Deadline;
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{self, ANY_CHANNEL, EVERYONE, FutexWord, Wait};

const SET: u64 = 1;
const SLEEPERS: u64 = 2;
const GENERATION: u64 = 4;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Event(AtomicU64);

/// A snapshot of an [`Event`] that was clear.
#[derive(Clone, Copy, Debug)]
pub struct Watch(u64);

impl Event {
    sys::zeroed_new! {
        /// An event that is clear.
    }

    #[inline]
    pub fn is_set(&self) -> bool {
        self.watch().is_none()
    }

    /// Releases every waiter.
    #[inline]
    pub fn set(&self) {
        self.release(|word| word | SET);
    }

    /// Releases every waiter, but leaves a clear event clear.
    pub fn pulse(&self) {
        self.release(|word| word.wrapping_add(GENERATION));
    }

    #[inline]
    fn release(&self, change: impl Fn(u64) -> u64) {
        let address = self.0.address();
        let set = |word| Some(change(word) & !SLEEPERS);
        // Release: publishes this thread's writes. The event may be freed from here on.
        let (Ok(word) | Err(word)) = self.0.fetch_update(Release, Relaxed, set);
        if word & SLEEPERS != 0 {
            sys::wake(address, EVERYONE, ANY_CHANNEL);
        }
    }

    #[inline]
    pub fn clear(&self) {
        let clear = |word: u64| (word & SET != 0).then(|| (word - SET).wrapping_add(GENERATION));
        // Relaxed: an exchange carries the release of `set` on to later readers.
        let _ = self.0.fetch_update(Relaxed, Relaxed, clear);
    }

    /// Starts a wait; `None` if the event is set.
    #[inline]
    pub fn watch(&self) -> Option<Watch> {
        // Acquire: sees what was written before `set`.
        let word = self.0.load(Acquire);
        (word & SET == 0).then_some(Watch(word | SLEEPERS))
    }

    /// Whether the event has been set since `watch`.
    pub fn was_set_since(&self, Watch(asleep): Watch) -> bool {
        // Acquire: as in `watch`.
        self.0.load(Acquire) | SLEEPERS != asleep
    }

    /// Returns whether the event has been set since `watch`, waiting for that until the deadline.
    /// A later call with the same `watch` misses nothing that happened in between.
    pub fn wait_since(&self, Watch(asleep): Watch, deadline: Option<Deadline>) -> bool {
        let mark = |word| (word | SLEEPERS == asleep).then_some(asleep);
        // Acquire: as in `watch`.
        while self.0.fetch_update(Acquire, Acquire, mark).is_ok() {
            if sys::wait(&self.0, asleep as u32, ANY_CHANNEL, deadline) == Wait::TimedOut {
                return false;
            }
        }
        true
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use core::time::Duration;
    use std::sync::{Barrier, atomic::AtomicU32};

    #[test]
    fn every_pulse_releases_every_watcher() {
        const WATCHERS: usize = 3;
        const PULSES: u32 = 2_000;
        let (event, ready, missed) = (Event::new(), Barrier::new(WATCHERS + 1), AtomicU32::new(0));
        let end = Deadline::after(Duration::from_secs(30));
        std::thread::scope(|scope| {
            for _ in 0..WATCHERS {
                scope.spawn(|| {
                    for _ in 0..PULSES {
                        ready.wait();
                        let watch = event.watch();
                        ready.wait();
                        let woken = watch.is_some_and(|watch| event.wait_since(watch, Some(end)));
                        // Relaxed: only counted.
                        missed.fetch_add((!woken).into(), Relaxed);
                    }
                });
            }
            for _ in 0..PULSES {
                ready.wait();
                ready.wait();
                event.set();
                event.clear();
            }
        });
        assert_eq!(missed.into_inner(), 0);
    }
}
