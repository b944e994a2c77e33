//! How long a lock is held, from the histograms of its instances.

use rlock_record::format::HoldTimes;

use super::totals::HoldSums;
use crate::clock::Span;
use rlock_report::model::Holds;

/// A histogram of hold times, in ticks.
#[derive(Default)]
pub(super) struct HoldTally {
    buckets: Vec<u64>,
    longest: u64,
    /// The mean number of holders over time.
    share: f64,
}

impl HoldTally {
    /// Adds up the histograms of one lock. `open` is the length so far of a hold that has not
    /// ended, or 0.
    pub fn new(parts: &[HoldSums], open: u64, span: Span) -> Self {
        let (mut this, mut held, mut counted) = (Self::default(), open, open);
        for part in parts {
            this.add(&part.buckets, part.longest);
            held = held.saturating_add(part.ticks);
            counted = counted.max(span.end().saturating_sub(part.since));
        }
        if open != 0 {
            let mut buckets = vec![0; HoldTimes::bucket(open)];
            buckets.push(1);
            this.add(&buckets, open);
        }
        this.share = held as f64 / counted.max(1) as f64;
        this
    }

    fn add(&mut self, buckets: &[u64], longest: u64) {
        self.buckets.resize(self.buckets.len().max(buckets.len()), 0);
        for (sum, count) in self.buckets.iter_mut().zip(buckets) {
            *sum = sum.saturating_add(*count);
        }
        self.longest = self.longest.max(longest);
    }

    /// Adds another lock of the same name. The share is that of the busiest.
    pub fn merge(&mut self, other: &Self) {
        self.add(&other.buckets, other.longest);
        self.share = self.share.max(other.share);
    }

    /// The length of the hold at `rank`, assuming that holds are spread evenly within a bucket.
    fn quantile(&self, mut rank: f64) -> u64 {
        for (bucket, &count) in self.buckets.iter().enumerate() {
            if rank < count as f64 {
                let (low, high) = (HoldTimes::floor(bucket), HoldTimes::floor(bucket + 1));
                let ticks = low + ((high - low) as f64 * rank / count as f64) as u64;
                return ticks.min(self.longest.max(low));
            }
            rank -= count as f64;
        }
        self.longest
    }

    pub fn describe(&self, is_shared: bool, span: Span) -> Option<Holds> {
        let holds = self.buckets.iter().copied().fold(0, u64::saturating_add);
        let [median, p99] = [0.5, 0.99].map(|part| self.quantile(part * holds as f64));
        (holds != 0).then(|| Holds {
            holds,
            median_ns: span.ns(median),
            p99_ns: span.ns(p99),
            longest_ns: span.ns(self.longest.max(p99)),
            held_share: if is_shared { self.share } else { self.share.min(1.0) },
        })
    }
}
