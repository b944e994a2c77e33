//! Waits for a mutex, most of which end in a spin that is shorter than recording a stack.
//!
//! Such a wait is only counted and timed, in a cache line of the thread's own. Now and then one is chosen
//! beforehand as a sample, and recorded in full. The samples say which waiters and holders the rest
//! belong to. A wait that outlasts its spin is always recorded in full, from its start.

use rlock_core::sys::{thread_id, ticks};

use crate::format::{Spins, mix};
use crate::lock::Lock;
use crate::recorder::Recorder;

/// Threads whose ids differ by a multiple of this share their counts.
const SHARDS: u32 = 64;
/// A sample for about this many ticks of spinning, and at least for this many waits.
const TICKS_PER_SAMPLE: u64 = 100_000;
const MAX_WAITS_PER_SAMPLE: u64 = 1_000;
/// At first, the gap between samples is at most the waits so far divided by this.
const RAMP: u64 = 4;
/// A longer sample lost its CPU, so it cannot stand for the waits that were skipped.
const LONGEST_SPIN: u64 = 30_000;

/// A wait that stands for others.
#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    pub skipped: u16,
    pub since: u64,
}

impl Sample {
    /// Keeps the low 48 bits of the time.
    pub fn pack(self) -> u64 {
        self.since << 16 | u64::from(self.skipped)
    }

    pub fn unpack(word: u64) -> Self {
        Self { skipped: word as u16, since: word >> 16 }
    }

    /// The waits and ticks that it stands for, if it ends `now`.
    pub fn weight(self, now: u64) -> Option<(u64, u64)> {
        let (waits, time) = (u64::from(self.skipped), now.wrapping_sub(self.since) << 16 >> 16);
        (waits != 0 && time < LONGEST_SPIN).then(|| (waits, waits * time))
    }
}

impl Spins {
    /// Counts a wait that begins. If it is a sample, returns how many were skipped before it.
    /// Threads that share the counts can lose each other's updates here, which only moves a sample.
    #[inline]
    fn begin(&self, now: u64) -> Option<u16> {
        let number = self.begun.get();
        self.begun.set(number.wrapping_add(1));
        (number >= self.next_sample.get()).then(|| self.plan(number, now))
    }

    /// The gap is random, so that samples cannot fall in step with the program.
    fn plan(&self, number: u64, now: u64) -> u16 {
        let mean = self.ticks.get() / self.waits.get().max(1);
        let gap = (number / RAMP).min(TICKS_PER_SAMPLE / mean.max(1)).min(MAX_WAITS_PER_SAMPLE);
        let skipped = number.saturating_sub(self.last_sample.get()).min(2 * MAX_WAITS_PER_SAMPLE);
        let next = number.wrapping_add(1);
        self.last_sample.set(next);
        self.next_sample.set(next.wrapping_add(mix(number, now) % (2 * gap + 1)));
        skipped as u16
    }

    #[inline]
    fn add(&self, time: u64) {
        self.waits.add(1);
        self.ticks.add(time);
        self.longest.raise_to(time);
    }
}

/// A wait for a mutex that has begun with a spin, from [`Recorder::before_spin`].
pub struct Spin {
    pub(crate) since: u64,
    pub(crate) is_retake: bool,
    counts: Option<&'static Spins>,
    /// If this wait is to be recorded in full: the number of waits that it stands for.
    pub(crate) skipped: Option<u16>,
}

impl Spin {
    /// Whether [`Recorder::before_wait_after`] is due at once, and not only when the spin fails.
    #[inline]
    pub fn is_recorded_in_full(&self) -> bool {
        self.skipped.is_some()
    }

    /// Counts a wait that ended without [`Recorder::before_wait_after`].
    #[inline]
    pub fn end(&self) {
        if let Some(counts) = self.counts {
            counts.add(ticks().saturating_sub(self.since));
        }
    }
}

impl Recorder {
    /// Counts the wait, and decides whether it is a sample.
    #[inline]
    pub(crate) fn begin_spin(self, lock: Lock<'_>, is_retake: bool) -> Spin {
        let (since, is_profiled) = (ticks(), !is_retake && self.profiles());
        let counts = is_profiled.then(|| self.spins(lock)).flatten();
        let skipped = match counts {
            Some(counts) => counts.begin(since),
            None => self.profiles().then_some(0),
        };
        Spin { since, is_retake, counts, skipped }
    }

    /// `None` for a lock's first wait, and when there is no room.
    #[inline]
    fn spins(self, lock: Lock<'_>) -> Option<&'static Spins> {
        let id = u64::from(self.entry(lock)?.id);
        let key = id << 32 | u64::from(thread_id() % SHARDS);
        let (place, is_new) = self.file.spin_index.claim(key)?;
        let spins = &self.file.spins[place];
        if is_new {
            spins.lock.set(id);
        }
        Some(spins)
    }
}
