//! The whole file, and how a program finds it.

use super::check::Checker;
use super::holds::{HOLD_TIMES, HoldTimes, Holder, THREAD_SLOTS, ThreadSlot};
use super::labels::{LABELS, MAPPINGS, Mapping};
use super::lock_waits::{Contended, LOCKS, ROWS, Row, SPINS, Spins};
use super::other_waits::{OTHER_ROWS, OtherRow, WAKE_SLOTS, WakeSlot};
use super::tables::{Index, Store, Word, mix};
use super::thread::{LAST_THREAD_ID, Threads};
use super::thread_waits::ThreadRows;
use super::timeline::Timeline;

/// The variable that holds the file's path.
pub const VARIABLE: &str = "RLOCK_RECORDING";
/// The file's name, as /proc shows it.
pub const FILE_NAME: &core::ffi::CStr = c"rlock-recording";
/// How long a recording that an observer asked for goes on unless the observer renews it.
pub const LEASE: u64 = 1_000_000_000;
pub const MAGIC: u64 = u64::from_le_bytes(*b"rlockr\0\x10");

/// Bits of [`Recording::modes`].
pub const PROFILE: u64 = 1;
pub const CHECK: u64 = 2;

#[repr(C)]
pub struct Recording {
    pub magic: Word,
    pub modes: Word,
    pub started: Word,
    /// When the recording stops, if an observer asked for it; otherwise 0.
    pub lease: Word,
    /// When an observer last emptied the profile's tables, or 0.
    pub emptied: Word,
    /// Copies of the library that have mapped the file.
    pub attached: Word,
    /// For each of `rlock_interpose::Family::LOCKS`: the verdict of a process that left it to libc, or 0.
    pub left_to_libc: [Word; 7],
    /// Set if Python's locks are recorded.
    pub sees_python: Word,
    /// Set if a Python interpreter was among the mappings that have been freed.
    pub had_python: Word,
    /// Set once a Python program has had a handler of its own for Ctrl-C.
    pub handles_ctrl_c: Word,
    /// How many of the largest thread ids stand for greenlets or tasks.
    pub virtual_threads: Word,
    pub dropped: Dropped,
    /// Stacks, as a layout and then return addresses; texts, as `TEXT` and then padded bytes.
    pub labels: Store<LABELS, { 1 << 20 }>,
    pub mapping_index: Index<MAPPINGS>,
    /// Counts the mappings that have been written, so that a reader knows when to look.
    pub mappings_noted: Word,
    pub mappings: [Mapping; MAPPINGS],
    /// The locks that someone has waited for.
    pub lock_index: Index<LOCKS>,
    pub locks: [Contended; LOCKS],
    pub row_index: Index<ROWS>,
    pub rows: [Row; ROWS],
    pub spin_index: Index<SPINS>,
    pub spins: [Spins; SPINS],
    /// For each of `locks`: its holder, and how its holds are sampled.
    pub holders: [Holder; LOCKS],
    pub plans: [Word; LOCKS],
    pub hold_times_used: Word,
    pub hold_times: [HoldTimes; HOLD_TIMES],
    pub thread_slots: [ThreadSlot; THREAD_SLOTS],
    pub other_index: Index<OTHER_ROWS>,
    pub other_rows: [OtherRow; OTHER_ROWS],
    pub wake_slots: [WakeSlot; WAKE_SLOTS],
    pub thread_rows: ThreadRows,
    pub timeline: Timeline,
    pub checker: Checker,
    pub threads: Threads,
    /// The paths of the programs that a Python check could not follow. The package's `sitecustomize.py` and
    /// `children.c` write them, and find them from the end of the file.
    pub strangers: [[Word; 32]; 32],
}

const _: () = assert!(core::mem::offset_of!(Recording, strangers) + 8192 == size_of::<Recording>());

impl Recording {
    /// Whether this id may be no thread's of the kernel's.
    pub fn is_virtual(&self, thread: u32) -> bool {
        u64::from(LAST_THREAD_ID.saturating_sub(thread)) < self.virtual_threads.get()
    }

    /// Each mapping that is wholly written, with its place.
    pub fn mappings_in_use(&self) -> impl Iterator<Item = (usize, &Mapping)> {
        let claimed = self.mapping_index.claimed().map(|place| (place, &self.mappings[place]));
        claimed.filter(|(_, mapping)| mapping.layout.get() != 0)
    }

    pub fn hold_times_in_use(&self) -> &[HoldTimes] {
        &self.hold_times[..HOLD_TIMES.min(self.hold_times_used.get() as usize)]
    }

    /// The slot of the object at `address`, and the tag that tells it from others in that slot.
    #[inline]
    pub fn wake_slot(&self, process: u32, address: u64) -> (&WakeSlot, u64) {
        let hash = mix(process.into(), address);
        (&self.wake_slots[hash as usize % WAKE_SLOTS], hash >> 32)
    }
}

/// Counts of what was lost because a table was full.
#[repr(C, align(64))]
pub struct Dropped {
    pub waits: Word,
    pub wait_ticks: Word,
    pub other_waits: Word,
    pub stacks: Word,
    pub events: Word,
    pub acquires: Word,
}
