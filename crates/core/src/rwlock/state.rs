//! The rwlock's word. Its low half is glibc's `__readers`, and means what it does there.
//!
//! | bits | name | meaning |
//! | --- | --- | --- |
//! | 0 | `WRITE_PHASE` | with `CLAIMED`, held for writing. Alone, it was left by glibc's unlock |
//! | 1 | `CLAIMED` | without `WRITE_PHASE`, glibc's writer waits for the readers to leave |
//! | 2 | `WRITERS_ASLEEP` | writers may sleep on the low half. glibc's last reader wakes them too |
//! | 3..32 | `READERS` | read locks. In a write phase, glibc's waiting readers |
//! | 32..45 | `GLIBC_WRITERS` | glibc's count of its waiting writers, unless it prefers readers |
//! | 45..56 | `BARS` | a count of parked writers that keep new readers out |
//! | 56 | `READERS_ASLEEP` | readers may sleep on the high half |
//! | 57 | `READER_PARKING` | set with bit 56, and cleared by every wake, so that a reader about to sleep sees a change |
//! | 58 | `WANTED` | a writer spins behind readers. Only the policy heeds it |
//! | 59 | `RLOCK_WRITER` | rlock took the write lock, so its unlock will see the marks |
//! | 60..63 | `SLOTTED`, `OPEN`, `COUNTED` | see `slotted.rs` |
//! | 63 | `HANDED_OVER` | glibc has passed `CLAIMED` on to one of its waiting writers |

pub const WRITE_PHASE: u64 = 1;
pub const CLAIMED: u64 = 2;
pub const WRITERS_ASLEEP: u64 = 4;
pub const READER: u64 = 8;
/// The count's top bit: no more readers.
pub const FULL: u64 = 1 << 31;
const GLIBC_WRITER: u64 = 1 << 32;
pub const BAR: u64 = 1 << 45;
pub const READERS_ASLEEP: u64 = 1 << 56;
pub const READER_PARKING: u64 = 1 << 57;
pub const WANTED: u64 = 1 << 58;
pub const RLOCK_WRITER: u64 = 1 << 59;
pub const SLOTTED: u64 = 1 << 60;
pub const OPEN: u64 = 1 << 61;
pub const COUNTED: u64 = 1 << 62;
pub const HANDED_OVER: u64 = 1 << 63;

pub const READERS: u64 = GLIBC_WRITER - READER;
pub const GLIBC_WRITERS: u64 = BAR - GLIBC_WRITER;
pub const BARS: u64 = READERS_ASLEEP - BAR;
pub const WRITER: u64 = WRITE_PHASE | CLAIMED | RLOCK_WRITER;

#[inline]
pub fn is_free(state: u64) -> bool {
    state & (CLAIMED | READERS | SLOTTED) == 0
}

#[inline]
pub fn has_writer(state: u64) -> bool {
    state & (WRITE_PHASE | CLAIMED) == WRITE_PHASE | CLAIMED
}

#[inline]
pub fn is_held(state: u64) -> bool {
    has_writer(state) || state & READERS != 0
}

/// Whether a writer that called glibc's own function holds the lock, is next, or held it last.
pub fn has_glibc_writer(state: u64) -> bool {
    state & (CLAIMED | WRITE_PHASE) != 0 && state & (WRITER | HANDED_OVER) != WRITER
}

/// Whether the word holds nothing but a count of readers, with room for one more.
#[inline]
pub fn has_only_readers(state: u64) -> bool {
    state & (!READERS | FULL) == 0
}

/// Removes a writer's `bar`, unless the bars have been lifted since it was added.
pub fn without_bar(state: u64, bar: u64) -> u64 {
    state - bar.min(state & BARS)
}
