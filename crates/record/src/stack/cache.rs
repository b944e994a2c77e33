//! Remembers the size of each frame, since reading it from the unwind tables is slow.
//!
//! A frame with the same return address and stack pointer as before has the same size, so on x86-64
//! the next return address can be read straight from the stack. After `alloca` or `dlclose` a size
//! may be stale, which can give wrong callers.
//!
//! Most frames have one size wherever the stack is. Those are kept by their return address alone,
//! in a table that is quicker to search and that all threads and depths share.

use rlock_core::sys::ticks;

use super::caller::Caller;
use super::memory::PAGE;
use super::modules::Module;
use crate::format::{Word, mix};

/// Each entry has the top of a frame's hash, and below that its size.
static SIZES: [Word; 1 << 15] = [const { Word::zero() }; 1 << 15];
const SIZE_MASK: u64 = (1 << 24) - 1;
/// Each entry has a return address, and below that the size of its frame. None is ever evicted.
static FIXED_SIZES: [Word; 1 << 13] = [const { Word::zero() }; 1 << 13];
const FIXED_SIZE_BITS: u32 = 16;
/// The size of a frame that has no known caller.
pub(super) const OUTERMOST: usize = 0;

/// Gives the cache its memory in one call. Otherwise each page faults on a read and again on a write,
/// which interrupts every thread. Before Linux 5.14 the call fails, which does no harm.
pub(super) fn allocate() {
    for table in [&SIZES[..], &FIXED_SIZES] {
        let start = table.as_ptr().addr().next_multiple_of(PAGE);
        let length = size_of_val(table) - PAGE;
        // SAFETY: this advice changes no contents.
        unsafe { libc::syscall(libc::SYS_madvise, start, length, libc::MADV_POPULATE_WRITE) };
    }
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
fn fixed_entry(address: usize) -> &'static Word {
    &FIXED_SIZES[address % FIXED_SIZES.len()]
}

#[inline]
pub(super) fn size_of_frame(frame: Caller) -> Option<usize> {
    let fixed = fixed_entry(frame.address).get() as usize;
    if fixed >> FIXED_SIZE_BITS == frame.address {
        return Some(fixed as u16 as usize);
    }
    let (entries, hash) = entries(frame);
    let entry = entries.into_iter().map(Word::get).find(|entry| entry & !SIZE_MASK == hash);
    entry.map(|entry| (entry & SIZE_MASK) as usize)
}

/// [`insert`], for a frame whose size does not depend on the stack.
pub(super) fn insert_fixed(frame: Caller, size: usize) {
    let (entry, word) = (fixed_entry(frame.address), frame.address << FIXED_SIZE_BITS | size);
    let fits = word >> FIXED_SIZE_BITS == frame.address && size >> FIXED_SIZE_BITS == 0;
    let is_permanent = || Module::containing(frame.address).is_some_and(|it| !it.may_be_unloaded());
    if fits && entry.get() == 0 && is_permanent() {
        entry.set(word as u64);
    } else if entry.get() != word as u64 {
        insert(frame, size);
    }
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
