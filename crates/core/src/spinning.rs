//! When to spin, for how long, and how often to look.
//!
//! These are hints: no value here can make a lock wrong, so every access is relaxed. Times are in
//! [`sys::ticks`], about nanoseconds.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::sys;

pub fn tune(i: usize, default: u64) -> u64 {
    use core::sync::atomic::AtomicU64;
    static T: [AtomicU64; 26] = [const { AtomicU64::new(0) }; 26];
    let v = T[i].load(Relaxed);
    if v != 0 {
        return v - 1;
    }
    let name = [b'T', b'A' + i as u8, 0];
    let p = unsafe { libc::getenv(name.as_ptr().cast()) };
    let v = if p.is_null() { default } else { unsafe { libc::atoi(p) as u64 } };
    T[i].store(v + 1, Relaxed);
    v
}

const MAX_SPINNERS: u8 = 4;
const MAX_MISSES: u8 = 3;
const PROBE_ONE_IN: u64 = 16;

/// Remembers whether spinning has paid lately on one object.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Credit {
    misses: AtomicU8,
}

impl Credit {
    /// How long the next spin may last.
    pub fn budget(&self, full: u64) -> u64 {
        let misses = self.misses.load(Relaxed).min(MAX_MISSES);
        if misses == 0 || (sys::ticks() >> 6) % PROBE_ONE_IN == 0 {
            full
        } else {
            full >> (2 * misses)
        }
    }

    pub fn record(&self, paid: bool) {
        let old = self.misses.load(Relaxed);
        let new = if paid { 0 } else { old.saturating_add(1).min(MAX_MISSES) };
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

/// The threads that poll one lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Spinners {
    count: AtomicU8,
    credit: Credit,
}

impl Spinners {
    #[inline]
    pub fn spin(&self, mut attempt: impl FnMut() -> Attempt) -> Attempt {
        let join = |count| (count < MAX_SPINNERS).then(|| count + 1);
        if self.count.fetch_update(Relaxed, Relaxed, join).is_err() {
            return Attempt::Busy;
        }
        let (start, budget) = (sys::ticks(), self.credit.budget(tune(0, 24000)));
        let (mut gap, mut races) = (tune(1, 30), 0);
        let outcome = loop {
            sys::relax(gap);
            match attempt() {
                Attempt::Won => break Attempt::Won,
                Attempt::Busy => gap = gap.max((gap + gap / 2).min(tune(2, 200))),
                Attempt::Raced => {
                    races += 1;
                    gap = tune(3, 4000);
                    if races >= tune(4, 2) {
                        break Attempt::Raced;
                    }
                }
            }
            if sys::ticks().wrapping_sub(start) >= budget {
                break Attempt::Busy;
            }
        };
        self.credit.record(outcome != Attempt::Busy);
        // Saturating, because of `forget`.
        let _ = self.count.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        outcome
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

/// Polls memory that only this thread waits on. Returns whether `done` came true in `budget`.
#[inline]
pub fn poll(budget: u64, mut done: impl FnMut() -> bool) -> bool {
    let start = sys::ticks();
    while !done() {
        let spent = sys::ticks().wrapping_sub(start);
        if spent >= budget {
            return false;
        }
        if spent > tune(5, 1000000) {
            sys::yield_now()
        } else {
            sys::relax(0);
        }
    }
    true
}
