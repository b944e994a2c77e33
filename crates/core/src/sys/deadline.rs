//! The moment at which a timed wait gives up.

use core::time::Duration;

/// The clocks on which the kernel can time a futex wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    /// Wall time. A wait follows changes to it.
    Realtime,
    /// Time that never jumps.
    Monotonic,
}

/// An absolute time on a [`Clock`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline {
    pub clock: Clock,
    /// Counted from the clock's zero.
    pub time: Duration,
}

impl Deadline {
    /// `timeout` from now, on the monotonic clock.
    pub fn after(timeout: Duration) -> Self {
        let clock = Clock::Monotonic;
        Self { clock, time: super::now(clock).saturating_add(timeout) }
    }

    /// The fields of a `timespec`; `None` if the nanoseconds are out of range.
    pub fn at(clock: Clock, seconds: i64, nanoseconds: i64) -> Option<Self> {
        let nanoseconds = u32::try_from(nanoseconds).ok().filter(|&n| n < 1_000_000_000)?;
        // The kernel refuses negative times, which have passed just as zero has.
        let time = u64::try_from(seconds).map_or(Duration::ZERO, |s| Duration::new(s, nanoseconds));
        Some(Self { clock, time })
    }

    /// Whether the deadline has passed. It makes a system call.
    pub fn has_passed(self) -> bool {
        super::now(self.clock) >= self.time
    }

    /// The time as the kernel takes it. Seconds saturate.
    pub fn to_timespec(self) -> libc::timespec {
        libc::timespec {
            tv_sec: self.time.as_secs().try_into().unwrap_or(i64::MAX),
            tv_nsec: self.time.subsec_nanos().into(),
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn nanoseconds_out_of_range_are_refused() {
        for nanoseconds in [-1, 1_000_000_000, 1 << 32, i64::MIN] {
            assert_eq!(Deadline::at(Clock::Realtime, 1, nanoseconds), None);
        }
    }

    #[test]
    fn extreme_times_saturate() {
        assert_eq!(Deadline::at(Clock::Realtime, -5, 7).unwrap().time, Duration::ZERO);
        assert_eq!(Deadline::after(Duration::MAX).to_timespec().tv_sec, i64::MAX);
    }
}
