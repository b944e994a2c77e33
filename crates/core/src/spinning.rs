//! When to spin, for how long, and how often to look.
//!
//! These are hints: no value here can make a lock wrong, so every access is relaxed. Times are in
//! [`sys::ticks`], about nanoseconds.

use core::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

use crate::sys;

/// How many threads may poll one lock. The others sleep at once.
const MAX_SPINNERS: u8 = 4;
/// About one sleep and wake. With 20 µs holds and pauses it gives 1.8 times adaptive glibc.
const LOCK_BUDGET: u64 = 24_000;
/// Outlasts a partner's wake-up, or two threads that take turns would never stop sleeping.
pub const SIGNAL_BUDGET: u64 = 40_000;
/// The pause between looks grows from the first to the second, or after lost races to the third.
const FIRST_GAP: u64 = 50;
const BUSY_GAP: u64 = 200;
const RACED_GAP: u64 = 2_000;
/// A thread that waits again this soon is locking in a tight loop.
const EAGER: u64 = 2_000;
/// If it then loses a race, so is its rival, and one of them alone is faster than two that pass a
/// cache line back and forth. Longer gains 15% on empty sections, but halves a two-thread queue.
const STAY_AWAY: u64 = 8_000;
/// Looks before a thread counts as a spinner.
const FREE_LOOKS: u32 = if cfg!(loom) { 1 } else { 3 };
/// Each spin that fails quarters the next, this many times at most.
const MAX_QUARTERINGS: u8 = 4;
/// One spin in this many, or in as many as have failed, still gets the whole budget, to notice that
/// it pays again.
const PROBE_ONE_IN: u64 = 16;

/// Remembers whether spinning has paid lately on one object. On one CPU it never does.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Credit {
    misses: AtomicU8,
}

impl Credit {
    /// How long the next spin may last.
    pub fn budget(&self, full: u64) -> u64 {
        let misses = self.misses.load(Relaxed);
        let one_in = u64::from(misses).next_power_of_two().max(PROBE_ONE_IN);
        if misses == 0 || (sys::ticks() >> 6) & (one_in - 1) == 0 {
            full
        } else {
            full >> (2 * misses.min(MAX_QUARTERINGS))
        }
    }

    pub fn record(&self, paid: bool) {
        let old = self.misses.load(Relaxed);
        let new = if paid { 0 } else { old.saturating_add(1) };
        if new != old {
            self.misses.store(new, Relaxed);
        }
    }
}

/// One look at a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    Won,
    /// It was held.
    Busy,
    /// It was free, and another thread was quicker.
    Raced,
}

/// Something that a thread does again and again.
#[derive(Clone, Copy)]
pub enum Habit {
    Waiting,
    Unlocking,
}

impl Habit {
    /// Notes that this thread does it `now`, and returns how long ago it last did. A table by thread
    /// id stands in for thread-local storage, which can allocate in a library that `dlopen` loaded.
    #[inline]
    pub fn interval(self, now: u64) -> u64 {
        #[repr(align(64))]
        struct Line([AtomicU64; 2]);
        static TABLE: [Line; 64] = [const { Line([AtomicU64::new(0), AtomicU64::new(0)]) }; 64];
        let last = &TABLE[sys::thread_id() as usize % TABLE.len()].0[self as usize];
        let interval = now.wrapping_sub(last.load(Relaxed));
        last.store(now, Relaxed);
        interval
    }
}

/// The threads that poll one lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Spinners {
    count: AtomicU8,
    credit: Credit,
}

impl Spinners {
    /// Repeats `attempt`, with back-off, for a bounded time. Returns whether it won.
    #[inline]
    pub fn spin(&self, mut attempt: impl FnMut() -> Attempt) -> bool {
        let start = sys::ticks();
        let eager = Habit::Waiting.interval(start) < EAGER;
        let mut gap = FIRST_GAP;
        let mut wins = |gap: &mut u64| {
            sys::relax(*gap);
            let outcome = attempt();
            *gap = match outcome {
                Attempt::Raced if eager => STAY_AWAY,
                Attempt::Raced => (*gap * 2).min(RACED_GAP),
                _ => (*gap + *gap / 2).min(BUSY_GAP).max(*gap),
            };
            outcome == Attempt::Won
        };
        // Most waits end here, without the two writes that joining the spinners takes.
        for _ in 0..FREE_LOOKS {
            if wins(&mut gap) {
                return true;
            }
        }
        let join = |count| (count < MAX_SPINNERS).then(|| count + 1);
        if self.count.fetch_update(Relaxed, Relaxed, join).is_err() {
            return false;
        }
        let budget = self.credit.budget(LOCK_BUDGET);
        let mut won = false;
        while !won && sys::ticks().wrapping_sub(start) < budget {
            won = wins(&mut gap);
        }
        self.credit.record(won);
        // Saturating, because of `forget`.
        let _ = self.count.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        won
    }

    /// Drops the spinners that a `fork` left behind.
    pub fn forget(&self) {
        self.count.store(0, Relaxed);
    }

    /// Both bytes, for a futex word that contains them.
    pub fn bytes(&self) -> [u8; 2] {
        [self.count.load(Relaxed), self.credit.misses.load(Relaxed)]
    }
}

/// Polls without back-off. Returns whether `done` came true within `budget`.
#[inline]
pub fn poll(budget: u64, mut done: impl FnMut() -> bool) -> bool {
    let start = sys::ticks();
    while !done() {
        if sys::ticks().wrapping_sub(start) >= budget {
            return false;
        }
        sys::relax(0);
    }
    true
}
