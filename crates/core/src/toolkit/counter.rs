//! A sum that is kept in parts, so that threads on different CPUs write different cache lines.

use crate::sys;
use crate::sys::atomic::AtomicI64;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed};

const SHARDS: usize = 32;

/// One CPU's part of the sum. It fills two cache lines, which some processors fetch as a pair. The
/// counts lie in the middle, so shards need no alignment to stay apart. They publish nothing, so
/// accesses are relaxed.
#[derive(Debug, Default)]
#[repr(C)]
struct Shard {
    /// In the first shard only: the total of all parts at the last reset.
    base: AtomicI64,
    before: [u64; 7],
    /// Written only from the CPU of this shard's number, without atomic instructions.
    own: AtomicI64,
    /// For adds that cannot use `own`.
    common: AtomicI64,
    after: [u64; 6],
}

/// Fast to add to, and slow to read. It takes 4 KiB, wraps around, and orders no other memory.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Counter([Shard; SHARDS]);

impl Counter {
    sys::zeroed_new! {
        /// A counter at zero.
    }

    #[inline]
    pub fn add(&self, amount: i64) {
        #[cfg(all(target_arch = "x86_64", not(sim)))]
        if super::per_cpu::add(|cpu| Some(&self.0.get(cpu)?.own), amount) {
            return;
        }
        self.add_atomically(amount);
    }

    /// Counts every add that happened before the call, and any of those that run beside it.
    pub fn sum(&self) -> i64 {
        // Acquire: the parts read below are no older than those that the last reset read.
        let base = self.0[0].base.load(Acquire);
        self.total().wrapping_sub(base)
    }

    /// Returns the sum and takes it off the counter. Each add is either returned or kept.
    pub fn reset(&self) -> i64 {
        let mut total = 0;
        // Acquire as in `sum`, and release for the next reader.
        let (Ok(base) | Err(base)) = self.0[0].base.fetch_update(AcqRel, Acquire, |_| {
            total = self.total();
            Some(total)
        });
        total.wrapping_sub(base)
    }

    #[cfg_attr(target_arch = "x86_64", cold)]
    fn add_atomically(&self, amount: i64) {
        self.0[sys::shard_hint() % SHARDS].common.fetch_add(amount, Relaxed);
    }

    fn total(&self) -> i64 {
        let parts = self.0.iter().flat_map(|shard| [&shard.own, &shard.common]);
        parts.map(|part| part.load(Relaxed)).fold(0, i64::wrapping_add)
    }
}
