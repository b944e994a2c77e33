//! Remembers the size of each frame, since reading it from the unwind tables is slow.
//!
//! A frame with the same return address and stack pointer as before has the same size, so on x86-64
//! the next return address can be read straight from the stack. After `alloca` or `dlclose` a size
//! may be stale, which can give wrong callers.

use rlock_core::sys::ticks;

use super::caller::Caller;
use super::memory::PAGE;
use crate::format::{Word, mix};

/// Each entry has the top of a frame's hash, and below that its size.
static SIZES: [Word; 1 << 15] = [const { Word::zero() }; 1 << 15];
const SIZE_MASK: u64 = (1 << 24) - 1;
/// The size of a frame that has no known caller.
pub(super) const OUTERMOST: usize = 0;

/// Gives the cache its memory in one call. Otherwise each page faults on a read and again on a write,
/// which interrupts every thread. Before Linux 5.14 the call fails, which does no harm.
pub(super) fn allocate() {
    let start = SIZES.as_ptr().addr().next_multiple_of(PAGE);
    let length = size_of_val(&SIZES) - PAGE;
    // SAFETY: this advice changes no contents.
    unsafe { libc::syscall(libc::SYS_madvise, start, length, libc::MADV_POPULATE_WRITE) };
}

/// The two entries that may hold this frame, and its hash. The first entry is found without the
/// hash, so that each step of a walk can load it while the multiplication runs.
#[inline]
fn entries(frame: Caller) -> ([&'static Word; 2], u64) {
    let hash = mix((frame.stack as u64).rotate_left(32), frame.address as u64);
    let places = [frame.address ^ frame.stack >> 3 ^ frame.stack >> 18, hash as usize];
    (places.map(|place| &SIZES[place % SIZES.len()]), (hash | 1 << 63) & !SIZE_MASK)
}

#[inline]
pub(super) fn size_of_frame(frame: Caller) -> Option<usize> {
    let (entries, hash) = entries(frame);
    let entry = entries.into_iter().map(Word::get).find(|entry| entry & !SIZE_MASK == hash);
    entry.map(|entry| (entry & SIZE_MASK) as usize)
}

pub(super) fn insert(frame: Caller, size: usize) {
    if size as u64 <= SIZE_MASK {
        let (entries, hash) = entries(frame);
        let is_free = |entry: &&Word| entry.get() == 0 || entry.get() & !SIZE_MASK == hash;
        // Evict at random, so that two frames cannot keep evicting each other.
        let evicted = || entries[(ticks() >> 4) as usize % 2];
        entries.into_iter().find(is_free).unwrap_or_else(evicted).set(hash | size as u64);
    }
}
