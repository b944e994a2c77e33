//! Who holds the locks that have been waited for, and for how long.

use super::tables::{Peak, Word};

/// Histograms, which go to the first locks that need one.
pub const HOLD_TIMES: usize = 2048;
pub const THREAD_SLOTS: usize = 1024;
/// The most holds that one thread's slot has room for.
pub const OPEN_HOLDS: usize = 4;
/// Four for each doubling, up to about 17 seconds.
const BUCKETS: usize = 120;
/// The smallest buckets are `1 << UNIT` ticks wide.
const UNIT: u32 = 3;

/// The exclusive holder of a contended lock. It is kept up to date only while threads wait.
#[repr(C)]
pub struct Holder {
    pub thread: Word,
    /// The return address of its lock call.
    pub site: Word,
    /// When a waiter first found this hold under way, or 0.
    pub seen_since: Word,
}

/// The lengths of one lock's exclusive holds, or of its shared ones.
#[repr(C, align(64))]
pub struct HoldTimes {
    /// The lock's id, doubled, plus one for shared holds.
    pub subject: Word,
    pub since: Word,
    /// Holds that were timed. The other sums are estimates for all holds.
    pub samples: Word,
    pub holds: Word,
    pub ticks: Word,
    pub longest: Peak,
    pub buckets: [Word; BUCKETS],
}

impl HoldTimes {
    pub fn bucket(ticks: u64) -> usize {
        let units = ticks >> UNIT;
        let doublings = (units | 4).ilog2() - 2;
        (4 * doublings as usize + (units >> doublings) as usize).min(BUCKETS - 1)
    }

    /// The shortest hold that falls in `bucket`.
    pub fn floor(bucket: usize) -> u64 {
        let doublings = (bucket / 4).saturating_sub(1);
        ((bucket - 4 * doublings) as u64) << doublings << UNIT
    }
}

/// A thread's read and write locks, and those of its other holds that are being timed. A thread
/// finds its slot by its id, so two may share one, and then lose a sample.
#[repr(C, align(64))]
pub struct ThreadSlot {
    /// The state of the generator that picks samples.
    pub random: Word,
    /// The slot in which this thread last found an earlier reader, to look there first.
    pub earlier_reader: Word,
    /// The labels of the last four stacks at which the thread waited for anything but a lock.
    pub waited_at: Word,
    /// The lock of each hold, or 0. Written last.
    pub addresses: [Word; OPEN_HOLDS],
    pub holds: [OpenHold; OPEN_HOLDS],
}

#[repr(C)]
pub struct OpenHold {
    /// A key of [`super::Threads`].
    pub thread: Word,
    /// The return address of the lock call.
    pub site: Word,
    /// 0 if the clock was not read.
    pub since: Word,
    /// How many holds it is a sample of, doubled, plus one if it is shared.
    pub weight: Word,
}

impl ThreadSlot {
    /// The holds of the lock at `address`.
    #[inline]
    pub fn holds_of(&self, address: u64) -> impl Iterator<Item = (&Word, &OpenHold)> {
        self.addresses.iter().zip(&self.holds).filter(move |(lock, _)| lock.get() == address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bucket_ends_where_the_next_begins() {
        for bucket in 1..BUCKETS {
            let floor = HoldTimes::floor(bucket);
            assert_eq!([floor - 1, floor].map(HoldTimes::bucket), [bucket - 1, bucket]);
        }
        assert_eq!([0, u64::MAX].map(HoldTimes::bucket), [0, BUCKETS - 1]);
    }
}
