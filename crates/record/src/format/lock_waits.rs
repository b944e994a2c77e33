//! The profile's sums of waits for locks.

use super::tables::{Peak, Word};

/// A lock's id is its index in `Recording::locks` plus one, in 16 bits.
pub const LOCKS: usize = 0xffff;
pub const ROWS: usize = 1 << 17;
pub const SPINS: usize = 1 << 14;

/// A lock that has made a thread wait, in one process.
#[repr(C, align(64))]
pub struct Contended {
    pub process: Word,
    pub image: Word,
    pub address: Word,
    pub what: Word,
    /// Waiting that no holder has been charged with; see `profile/contended.rs`.
    pub uncharged: Word,
    /// Waits that have begun since the last charge.
    pub arrivals: Word,
    /// The row that was charged last, plus one.
    pub last_row: Word,
    /// A sampled wait that no unlock has seen yet; see `profile/spins.rs`.
    pub sample: Word,
}

/// The waiting that one stack did, or caused, on one lock.
#[repr(C, align(64))]
pub struct Row {
    /// A [`RowKey`].
    pub key: Word,
    pub waits: Word,
    pub ticks: Word,
    pub longest: Peak,
    /// What its samples stand for. The lock's [`Spins`] are shared out in proportion to these.
    pub sampled_waits: Word,
    pub sampled_ticks: Word,
}

/// What a [`Row`] adds up: the waiters or the holders of one lock, at one stack.
#[derive(Clone, Copy)]
pub struct RowKey {
    pub lock: u16,
    pub is_holder: bool,
    /// A label. For a holder, the stack at its unlock.
    pub stack: u16,
    /// A label, for a holder: the one frame that locked.
    pub site: u16,
}

impl RowKey {
    pub fn pack(self) -> u64 {
        let parts = [self.lock, self.is_holder.into(), self.stack, self.site];
        parts.into_iter().fold(0, |word, part| word << 16 | u64::from(part))
    }

    pub fn unpack(word: u64) -> Self {
        let [lock, is_holder, stack, site] = [48, 32, 16, 0].map(|shift| (word >> shift) as u16);
        Self { lock, is_holder: is_holder != 0, stack, site }
    }
}

/// One thread's waits for one mutex that ended in a spin, and are in no row.
#[repr(C, align(64))]
pub struct Spins {
    pub lock: Word,
    pub waits: Word,
    pub ticks: Word,
    pub longest: Peak,
    /// Waits of any length that have begun.
    pub begun: Word,
    /// The value of `begun` just after the last sample.
    pub last_sample: Word,
    /// The value of `begun` at which the next sample is due.
    pub next_sample: Word,
}
