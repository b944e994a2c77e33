//! The barrier: threads count themselves in, and the last of each round wakes the rest together.
//!
//! | bits of `state` | meaning |
//! | --- | --- |
//! | 0 | `SLEEPERS`: the end of the round must wake them |
//! | 1..32 | rounds that have ended, wrapping |
//! | 32..64 | threads that have arrived since. Those beyond `count` belong to later rounds |
//!
//! Waiters sleep on the low half, which arrivals do not change. They read it again when they wake,
//! so they also count their departures, and [`Barrier::retire`] waits for those.

use core::num::NonZeroU32;

use crate::fork_lock::ForkLock;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU32, AtomicU64};
use crate::sys::{self, ANY_CHANNEL, EVERYONE, FutexWord};
use crate::wait::{self, SignalHints};

const SLEEPERS: u64 = 1;
const ROUND: u32 = 2;
const ARRIVAL: u64 = 1 << 32;

/// In `departures`: a thread is asleep in [`Barrier::retire`].
const DESTROYING: u32 = 1;
/// As large as [`ROUND`], so that both counts wrap alike.
const DEPARTURE: u32 = ROUND;

/// If glibc's own `pthread_barrier_wait` gets this barrier, it adds this flag to its futex call.
/// The kernel refuses that, and glibc ends the program with a message.
const INVALID_FUTEX_FLAG: u8 = 0x40;

/// Any thread may drop the barrier as soon as its own `wait` returns from the last round.
#[derive(Debug)]
#[repr(C)]
pub struct Barrier {
    /// In a `pthread_barrier_t`, these two lie where glibc has its count and its futex flag.
    count: NonZeroU32,
    futex_flag: u8,
    hints: SignalHints,
    state: AtomicU64,
    departures: AtomicU32,
    fork_lock: ForkLock,
}

impl Barrier {
    /// A barrier that opens for every `count` threads.
    pub fn new(count: NonZeroU32) -> Self {
        let (state, departures, fork_lock, hints) = Default::default();
        Self { count, futex_flag: INVALID_FUTEX_FLAG, hints, state, departures, fork_lock }
    }

    /// Returns true in one thread of each round.
    pub fn wait(&self) -> bool {
        self.wait_with(|| {})
    }

    /// As [`Self::wait`]. The last thread of a round calls `before_release` before it wakes the rest.
    pub fn wait_with(&self, before_release: impl FnOnce()) -> bool {
        self.reset_after_fork();
        let count = self.count.get();
        // Release: publishes this thread's writes. Acquire: the last to arrive sees everyone's.
        let before = self.state.fetch_add(ARRIVAL, AcqRel);
        let is_last = (arrivals(before) + 1).is_multiple_of(count);
        if is_last {
            before_release();
            self.end_round();
        } else {
            let rounds_to_go = (arrivals(before) / count + 1) * ROUND;
            self.wait_until(|state| rounds(state).wrapping_sub(rounds(before)) >= rounds_to_go);
        }
        let departures = self.departures.address();
        // Release: ends this thread's use. The barrier may be freed from here on.
        if self.departures.fetch_add(DEPARTURE, Release) & DESTROYING != 0 {
            sys::wake(departures, EVERYONE, ANY_CHANNEL);
        }
        is_last
    }

    /// Whether a round has begun and is not full.
    pub fn has_waiters(&self) -> bool {
        self.reset_after_fork();
        // Relaxed: a snapshot that guards nothing.
        !arrivals(self.state.load(Relaxed)).is_multiple_of(self.count.get())
    }

    /// Waits until released threads are done with the barrier, so that it can be freed. Returns
    /// false, at once, if a thread is still blocked on it.
    pub fn retire(&self) -> bool {
        while !self.has_waiters() {
            // Acquire: follows their last accesses, and so sees their arrivals below.
            let departures = self.departures.fetch_or(DESTROYING, Acquire) | DESTROYING;
            let state = self.state.load(Relaxed);
            let in_past_rounds = rounds(state).wrapping_mul(self.count.get());
            if departures & !DESTROYING == in_past_rounds.wrapping_add(arrivals(state) * DEPARTURE)
            {
                return true;
            }
            if arrivals(state).is_multiple_of(self.count.get()) {
                sys::wait(&self.departures, departures, ANY_CHANNEL, None);
            }
        }
        false
    }

    /// Ends every round that is full, so that none waits for an earlier round's last thread.
    fn end_round(&self) {
        let next = |state| {
            let (full, early) = (arrivals(state) / self.count, arrivals(state) % self.count);
            let ended = u64::from(rounds(state).wrapping_add(full * ROUND));
            Some((u64::from(early) * ARRIVAL) | ended)
        };
        // Relaxed: an exchange carries the arrivals' releases on to the waiters.
        let (Ok(state) | Err(state)) = self.state.fetch_update(Relaxed, Relaxed, next);
        self.hints.record(state & SLEEPERS == 0);
        if state & SLEEPERS != 0 {
            // All at once: waking in batches needs `FUTEX_WAKE_BITSET`, for which a sandbox may
            // kill the process.
            sys::wake(self.state.address(), EVERYONE, ANY_CHANNEL);
        }
    }

    /// Spins, and then sleeps. Acquire throughout: sees the writes of the whole round.
    fn wait_until(&self, is_over: impl Fn(u64) -> bool) {
        if wait::poll(self.hints.spin(), || is_over(self.state.load(Acquire))) {
            return;
        }
        let mark = |state| (!is_over(state)).then_some(state | SLEEPERS);
        while let Ok(state) = self.state.fetch_update(Acquire, Acquire, mark) {
            sys::wait(&self.state, (state | SLEEPERS) as u32, ANY_CHANNEL, None);
        }
    }

    /// On a process's first use, forgets the threads of the process that it was forked from.
    fn reset_after_fork(&self) {
        // Relaxed: `fork_lock` orders these before every other use in this process.
        self.fork_lock.once_per_process(|| {
            self.state.swap(0, Relaxed);
            self.departures.swap(0, Relaxed);
        });
    }
}

impl Drop for Barrier {
    fn drop(&mut self) {
        self.retire();
    }
}

/// In units of [`ROUND`].
fn rounds(state: u64) -> u32 {
    (state & !SLEEPERS) as u32
}

fn arrivals(state: u64) -> u32 {
    (state / ARRIVAL) as u32
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use core::time::Duration;
    use std::sync::{Arc, mpsc};

    #[test]
    fn its_counts_may_wrap() {
        let barrier = Arc::new(Barrier::new(3.try_into().unwrap()));
        let rounds = 0_u32.wrapping_sub(5 * ROUND);
        barrier.reset_after_fork();
        barrier.state.store(rounds.into(), Relaxed);
        barrier.departures.store(rounds.wrapping_mul(3), Relaxed);
        let (sender, results) = mpsc::channel();
        for (barrier, sender) in vec![(barrier, sender); 3] {
            let last_arrivals =
                move || ((0..10).filter(|_| barrier.wait()).count(), barrier.retire());
            std::thread::spawn(move || sender.send(last_arrivals()));
        }
        let results = [(); 3].map(|()| results.recv_timeout(Duration::from_secs(60)).unwrap());
        assert_eq!(results.iter().map(|(last_arrivals, _)| last_arrivals).sum::<usize>(), 10);
        assert!(results.iter().all(|&(_, retired)| retired));
    }
}
