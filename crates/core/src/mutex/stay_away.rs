//! Finds out whether a lock gets more done with one thread than with several. It does when moving
//! the data between cores costs more than the work outside the lock.
//!
//! First the rate of acquisitions is measured while the threads share the lock. Then one waiter
//! *stays away*: it does not try for the lock, and measures the rate again. It keeps doing so while
//! the rate is higher than before. If the rate never is, nobody stays away until the next
//! measurement.
//!
//! The measurement is kept in [`SideEntry::rate`]. It is a hint, so every access is relaxed.
//!
//! | bits | meaning |
//! | --- | --- |
//! | 0 and 1 | the state: `SAMPLING`, `MEASURED`, or 0 if staying away did not help |
//! | 2 to 15 | the lock's tag |
//! | 16 to 31 | while sampling, the count of acquisitions at the start. Then the mean time between two |
//! | 32 to 63 | when the sample began, or ended |

use super::Waiters;
use super::hints::RESERVED;
use crate::sys;
use crate::sys::hint::atomic::Ordering::Relaxed;
use crate::wait::SideEntry;
use crate::wait::settings::*;

const SAMPLING: u64 = 1;
const MEASURED: u64 = 2;
const STATE: u64 = 3;

/// One waiter's spell of staying away.
pub struct Trial {
    entry: u64,
    /// The count of acquisitions at the last sample, and the time of it.
    acquisitions: u16,
    sampled_at: u64,
    was_faster: bool,
    slow_samples: u64,
}

impl Trial {
    /// Starts or finishes the first measurement, as needed. Returns a trial if it is time to stay
    /// away.
    pub fn of(waiters: &Waiters, now: u64) -> Option<Self> {
        let (stored, acquisitions) = (&SideEntry::of(waiters).rate, waiters.acquisitions());
        let tag = u64::from(SideEntry::tag(waiters)) & !STATE;
        let mut entry = stored.load(Relaxed);
        let age = u64::from((now as u32).wrapping_sub((entry >> 32) as u32));
        // A sample that takes longer means that the lock was idle, or is too slow for moving its
        // data to matter.
        let lifetime =
            if entry & STATE == SAMPLING { MAX_RATE_SAMPLE.get() } else { RATE_LIFETIME.get() };
        if age >= lifetime || entry & 0xffff & !STATE != tag {
            stored.store(now << 32 | u64::from(acquisitions) << 16 | tag | SAMPLING, Relaxed);
            return None;
        }
        if entry & STATE == SAMPLING {
            let count = u64::from(acquisitions.wrapping_sub((entry >> 16) as u16));
            if age < RATE_SAMPLE.get() || count < MIN_RATE_COUNT.get() {
                return None;
            }
            entry = now << 32 | (age / count).min(0xffff) << 16 | tag | MEASURED;
            stored.store(entry, Relaxed);
        }
        let trial =
            Self { entry, acquisitions, sampled_at: now, was_faster: false, slow_samples: 0 };
        (entry & STATE == MEASURED).then_some(trial)
    }

    /// Leaves the lock alone for one sample. Returns whether to keep staying away.
    pub fn sample(&mut self, waiters: &Waiters) -> bool {
        let period = self.entry >> 16 & 0xffff;
        let time = if self.was_faster { RATE_SAMPLE.get() } else { RATE_SAMPLE.get() / 2 };
        sys::relax(time.max(2 * period).min(SPIN.get()));
        let (acquisitions, now) = (waiters.acquisitions(), sys::ticks());
        let count = u64::from(acquisitions.wrapping_sub(self.acquisitions));
        let is_faster =
            16 * count * period >= STAY_AWAY_GAIN.get() * now.wrapping_sub(self.sampled_at);
        (self.acquisitions, self.sampled_at) = (acquisitions, now);
        self.was_faster |= is_faster;
        self.slow_samples += u64::from(!is_faster);
        // Allow a few slow samples: the other waiters take a while to park, and the data to settle
        // in one cache.
        let is_settling =
            count != 0 && waiters.has(RESERVED) && self.slow_samples <= FORGIVEN_SAMPLES.get();
        let goes_on = is_faster || is_settling;
        if !goes_on && !self.was_faster {
            SideEntry::of(waiters).rate.store(self.entry & !STATE, Relaxed);
        }
        goes_on
    }
}
