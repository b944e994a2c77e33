//! Each thread's waiting, by stack. It tells how many threads share the waiting for a lock.

use super::tables::{Index, Word};

const ROWS: usize = 1 << 14;

#[repr(C)]
pub struct ThreadRows {
    /// The waits that found no room here.
    pub dropped: Word,
    pub index: Index<ROWS>,
    pub rows: [ThreadRow; ROWS],
}

/// One thread's waits at one stack. Only that thread writes here.
#[repr(C, align(64))]
pub struct ThreadRow {
    /// A key of [`super::Threads`]. Written last.
    pub thread: Word,
    /// A label.
    pub stack: Word,
    /// These include the waits that a sample stands for.
    pub waits: Word,
    pub ticks: Word,
    /// When the first wait began, and the last ended.
    pub first: Word,
    pub last: Word,
}
