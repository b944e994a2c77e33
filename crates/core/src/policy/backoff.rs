//! How long a thread spins, and how often it looks. Hints, so every access is relaxed.

use super::settings::{CREDIT, GAP_SHARE, LONGEST_GAP, RACED_GAP};
use crate::sys;
use crate::sys::hint::atomic::{AtomicU8, Ordering::Relaxed};

/// Spaces one thread's looks: closely at first, and less so as its wait goes on.
pub struct Backoff {
    since: u64,
    gap: u64,
}

impl Backoff {
    #[inline]
    pub fn start(now: u64) -> Self {
        Self { since: now, gap: 0 }
    }

    #[inline]
    pub fn waited(&self, now: u64) -> u64 {
        now.wrapping_sub(self.since)
    }

    #[inline]
    pub fn pause(&mut self, now: u64) {
        let share = self.waited(now).checked_div(GAP_SHARE.get()).unwrap_or(0);
        self.pause_for(self.gap.max(share));
    }

    /// The thread saw its chance, and another was quicker.
    #[inline]
    pub fn pause_after_race(&mut self) {
        if RACED_GAP.is_on() {
            self.pause_for(RACED_GAP.get().max(2 * self.gap));
        }
    }

    #[inline]
    fn pause_for(&mut self, gap: u64) {
        self.gap = gap.min(LONGEST_GAP.get());
        sys::relax(self.gap);
    }
}

/// Remembers whether spinning has paid lately on one object. On one CPU it never does.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Credit {
    misses: AtomicU8,
}

impl Credit {
    /// For an object that may be waited on only once, and so cannot learn from a failed spin.
    #[cfg(not(loom))]
    pub const fn unearned() -> Self {
        Self { misses: AtomicU8::new(7) }
    }

    /// See [`budget`].
    #[inline]
    pub fn budget(&self, full: u64) -> u64 {
        budget(self.misses.load(Relaxed), full)
    }

    #[inline]
    pub fn record(&self, paid: bool) {
        self.update(|misses| if paid { 0 } else { misses.saturating_add(1) });
    }

    /// [`Self::record`], where a success may be luck: it takes a few to earn the whole budget.
    #[cfg(not(loom))]
    pub fn record_warily(&self, paid: bool) {
        self.update(|misses| if paid { misses / 4 } else { misses.saturating_add(1) });
    }

    #[inline]
    fn update(&self, change: impl Fn(u8) -> u8) {
        let old = self.misses.load(Relaxed);
        if CREDIT.is_on() && change(old) != old {
            self.misses.store(change(old), Relaxed);
        }
    }
}

/// How long a spin may last after so many have failed in a row. Each of them halves it. Now and then
/// a spin gets all of `full` again, to notice that it pays.
#[inline]
pub fn budget(misses: u8, full: u64) -> u64 {
    match misses {
        _ if !sys::may_spin() => 0,
        0 => full,
        _ if !CREDIT.is_on() || one_in(16 << misses.saturating_sub(4).min(4)) => full,
        _ => full >> misses.min(8),
    }
}

/// True by chance, once in so many times, which is a power of two.
fn one_in(times: u64) -> bool {
    (sys::ticks() >> 6) & (times - 1) == 0
}

/// Polls without back-off, for a word that only this thread watches. Returns whether `done` came
/// true within `budget`.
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

/// Polls with back-off, for something that others want too. `look` gives `None` while it is taken,
/// and otherwise whether this thread won it. Returns false once `budget` is spent.
#[inline]
pub fn contend(budget: u64, mut look: impl FnMut() -> Option<bool>) -> bool {
    let mut backoff = Backoff::start(sys::ticks());
    loop {
        match look() {
            Some(true) => return true,
            Some(false) => backoff.pause_after_race(),
            None => {}
        }
        let now = sys::ticks();
        if backoff.waited(now) >= budget {
            return false;
        }
        backoff.pause(now);
    }
}
