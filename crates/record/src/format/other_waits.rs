//! Waits for anything but a lock. They are added up by stack, since the objects may be countless.

use super::lock::Kind;
use super::tables::{Peak, Word};

pub const OTHER_ROWS: usize = 8192;
pub const WAKE_SLOTS: usize = 2048;
/// In place of an address: the row's waits were for more than one object.
pub const SEVERAL: u64 = u64::MAX;

#[repr(C, align(64))]
pub struct OtherRow {
    /// An [`OtherRowKey`]. Written last.
    pub key: Word,
    pub address: Word,
    pub waits: Word,
    pub ticks: Word,
    pub longest: Peak,
}

/// What an [`OtherRow`] adds up: waits of one kind, stack and waker.
#[derive(Clone, Copy)]
pub struct OtherRowKey {
    /// [`Kind::Mutex`] is the retaking of one after a cond wait.
    pub kind: Kind,
    /// False for a time-out or a cancellation.
    pub was_woken: bool,
    /// The waker had itself waited at this stack, so the threads take turns.
    pub takes_turns: bool,
    /// Labels.
    pub stack: u16,
    pub waker: u16,
}

impl OtherRowKey {
    pub fn pack(self) -> u64 {
        let flags = u16::from(self.was_woken) | u16::from(self.takes_turns) << 1;
        let parts = [self.kind as u16 + 1, flags, self.stack, self.waker];
        parts.into_iter().fold(0, |word, part| word << 16 | u64::from(part))
    }

    pub fn unpack(word: u64) -> Option<Self> {
        let [kind, flags, stack, waker] = [48, 32, 16, 0].map(|shift| (word >> shift) as u16);
        let kind = *Kind::ALL.get(usize::from(kind).checked_sub(1)?)?;
        Some(Self { kind, was_woken: flags & 1 != 0, takes_turns: flags & 2 != 0, stack, waker })
    }
}

/// Where a waker records its stack for the threads that it wakes. Objects may share a slot.
#[repr(C, align(64))]
pub struct WakeSlot {
    pub waiters: Word,
    /// The label of the last waker's stack, and the id of the thread that runs a `once`. Each has
    /// the object's tag in its high half.
    pub waker: Word,
    pub runner: Word,
    /// The last waker's [`super::ThreadSlot::waited_at`].
    pub waker_waited_at: Word,
}
