//! The rwlock's word. Its low half is glibc's `__readers`, and means what it does there.
//!
//! | bits | name | meaning |
//! | --- | --- | --- |
//! | 0 | `WRITE_PHASE` | with `CLAIMED`, held for writing. Alone, it was left by glibc's unlock |
//! | 1 | `CLAIMED` | without `WRITE_PHASE`, glibc's writer waits for the readers to leave |
//! | 2 | `WRITERS_ASLEEP` | writers may sleep on the low half. glibc's last reader wakes them too |
//! | 3..32 | `READERS` | read locks. In a write phase, glibc's waiting readers |
//! | 32..45 | `GLIBCS_WRITERS` | glibc's count of its waiting writers, unless it prefers readers |
//! | 45..56 | `BARS` | writers that have parked, and bar readers from joining others |
//! | 56 | `READERS_ASLEEP` | readers may sleep on the high half |
//! | 57 | `READER_PARKING` | set with it, and cleared by every wake, so that the half changes |
//! | 58 | `WANTED` | a writer spins behind readers. Only the policy heeds it |
//! | 59 | `OURS` | rlock took the write lock, so its unlock will see the marks |
//! | 60..63 | `SLOTTED`, `OPEN`, `COUNTED` | see `slotted.rs` |
//! | 63 | `HANDED_OVER` | glibc has passed `CLAIMED` on to one of its waiting writers |

pub const WRITE_PHASE: u64 = 1;
pub const CLAIMED: u64 = 2;
pub const WRITERS_ASLEEP: u64 = 4;
pub const READER: u64 = 8;
/// The count's top bit: no more readers.
pub const FULL: u64 = 1 << 31;
const GLIBCS_WRITER: u64 = 1 << 32;
pub const BAR: u64 = 1 << 45;
pub const READERS_ASLEEP: u64 = 1 << 56;
pub const READER_PARKING: u64 = 1 << 57;
pub const WANTED: u64 = 1 << 58;
pub const OURS: u64 = 1 << 59;
pub const SLOTTED: u64 = 1 << 60;
pub const OPEN: u64 = 1 << 61;
pub const COUNTED: u64 = 1 << 62;
pub const HANDED_OVER: u64 = 1 << 63;

pub const READERS: u64 = GLIBCS_WRITER - READER;
pub const GLIBCS_WRITERS: u64 = BAR - GLIBCS_WRITER;
pub const BARS: u64 = READERS_ASLEEP - BAR;
pub const WRITER: u64 = WRITE_PHASE | CLAIMED | OURS;

#[inline]
pub fn is_free(state: u64) -> bool {
    state & (CLAIMED | READERS | SLOTTED) == 0
}

#[inline]
pub fn is_written(state: u64) -> bool {
    state & (WRITE_PHASE | CLAIMED) == WRITE_PHASE | CLAIMED
}

#[inline]
pub fn is_held(state: u64) -> bool {
    is_written(state) || state & READERS != 0
}

/// Whether a writer has the lock, is next, or was last, by a call of glibc's.
pub fn has_glibcs_writer(state: u64) -> bool {
    state & (CLAIMED | WRITE_PHASE) != 0 && state & (WRITER | HANDED_OVER) != WRITER
}

/// Whether there is at most a count of readers, with room for another.
#[inline]
pub fn has_only_readers(state: u64) -> bool {
    state & (!READERS | FULL) == 0
}

/// The bars may have been lifted since a writer added `bar`.
pub fn without_bar(state: u64, bar: u64) -> u64 {
    state - bar.min(state & BARS)
}
