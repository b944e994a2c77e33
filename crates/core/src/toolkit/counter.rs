//! A sum that is kept in parts, so that threads on different CPUs write different cache lines.

use crate::sys;
use crate::sys::atomic::{AtomicI64, Ordering::Relaxed};

const SHARDS: usize = 32;

/// Two cache lines, which some processors fetch as a pair. With its part in the middle, a shard
/// needs no alignment to keep clear of its neighbours.
#[derive(Debug, Default)]
#[repr(C)]
struct Shard {
    before: [u64; 8],
    /// Relaxed throughout: a counter publishes nothing.
    part: AtomicI64,
    after: [u64; 7],
}

/// Cheap to add to and dear to read. It takes 4 KiB, wraps around, and orders no other memory.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Counter([Shard; SHARDS]);

impl Counter {
    sys::zeroed_new! {
        /// A counter at zero.
    }

    #[inline]
    pub fn add(&self, amount: i64) {
        self.0[sys::shard_hint() % SHARDS].part.fetch_add(amount, Relaxed);
    }

    /// Counts every add that happened before the call, and any of those that run beside it.
    pub fn sum(&self) -> i64 {
        self.0.iter().map(|shard| shard.part.load(Relaxed)).fold(0, i64::wrapping_add)
    }

    /// Returns the sum and takes it off the counter. Each add is either returned or kept.
    pub fn reset(&self) -> i64 {
        self.0.iter().map(|shard| shard.part.swap(0, Relaxed)).fold(0, i64::wrapping_add)
    }
}
