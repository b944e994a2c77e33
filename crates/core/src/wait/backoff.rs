//! How long a thread spins, and how long it pauses between polls. These are hints, so every access
//! is relaxed.

use super::settings::*;
use crate::sys;
use crate::sys::hint::atomic::{AtomicU8, Ordering::Relaxed};

/// One thread's pauses between polls. They start short, and grow with the time that it has waited.
pub struct Backoff {
    since: u64,
    pause: u64,
}

impl Backoff {
    #[inline]
    pub fn start(now: u64) -> Self {
        Self { since: now, pause: 0 }
    }

    #[inline]
    pub fn waited(&self, now: u64) -> u64 {
        now.wrapping_sub(self.since)
    }

    #[inline]
    pub fn pause(&mut self, now: u64) {
        let share = self.waited(now).checked_div(BACKOFF_DIVISOR.get()).unwrap_or(0);
        self.pause_for(self.pause.max(share));
    }

    /// Doubles the pause, after the thread saw the lock free and another took it first.
    #[inline]
    pub fn pause_after_race(&mut self) {
        if BACKOFF_AFTER_RACE.is_on() {
            self.pause_for(BACKOFF_AFTER_RACE.get().max(2 * self.pause));
        }
    }

    #[inline]
    fn pause_for(&mut self, pause: u64) {
        self.pause = pause.min(MAX_BACKOFF.get());
        sys::relax(self.pause);
    }
}

/// Counts the spins on one object that have failed in a row. On one CPU they all do.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct SpinHistory {
    failed_spins: AtomicU8,
}

impl SpinHistory {
    /// As many failures as shorten a spin to under a hundredth.
    #[cfg(not(loom))]
    const PESSIMISTIC: u8 = 7;

    /// A history of failures, for an object that may be waited on only once and so cannot learn.
    #[cfg(not(loom))]
    pub const fn pessimistic() -> Self {
        Self { failed_spins: AtomicU8::new(Self::PESSIMISTIC) }
    }

    /// How long the next spin may last: see [`budget`].
    #[inline]
    pub fn budget(&self, full: u64) -> u64 {
        budget(self.failed_spins.load(Relaxed), full)
    }

    #[inline]
    pub fn record(&self, succeeded: bool) {
        self.update(|failed_spins| if succeeded { 0 } else { failed_spins.saturating_add(1) });
    }

    /// Like [`Self::record`], but it takes a few successes to restore the full budget, since one
    /// may be luck.
    #[cfg(not(loom))]
    pub fn record_cautiously(&self, succeeded: bool) {
        self.update(
            |failed_spins| {
                if succeeded { failed_spins / 4 } else { failed_spins.saturating_add(1) }
            },
        );
    }

    #[inline]
    fn update(&self, change: impl Fn(u8) -> u8) {
        let old = self.failed_spins.load(Relaxed);
        if ADAPTIVE_SPIN.is_on() && change(old) != old {
            self.failed_spins.store(change(old), Relaxed);
        }
    }
}

/// How long a spin may last after `failed_spins` failures in a row. Each failure halves it. Now and
/// then a spin gets `full` anyway, to find out whether spinning works again.
#[inline]
pub fn budget(failed_spins: u8, full: u64) -> u64 {
    let odds = || {
        let limit = FULL_SPIN_DOUBLINGS.get() as u8;
        FULL_SPIN_ODDS.get() << failed_spins.saturating_sub(limit).min(limit)
    };
    match failed_spins {
        _ if !sys::may_spin() => 0,
        0 => full,
        _ if !ADAPTIVE_SPIN.is_on() || one_in(odds()) => full,
        _ => full >> failed_spins.min(MAX_HALVINGS.get() as u8),
    }
}

/// True about once in `times`, which is a power of two. The clock stands in for a random number.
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

/// Polls with back-off, for a lock that other threads want too. `attempt` returns `None` while the
/// lock is held, and otherwise whether this thread took it. Returns false once `budget` is spent.
#[inline]
pub fn contend(budget: u64, mut attempt: impl FnMut() -> Option<bool>) -> bool {
    let mut backoff = Backoff::start(sys::ticks());
    loop {
        match attempt() {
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
