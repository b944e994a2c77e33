//! Reads a brief stack in one go, if the same call was made with the same stack pointer before.
//!
//! A walk cannot load a return address until it has looked up the size of the frame below, and
//! spends its time waiting for those loads. A *shape* is all of a stack's sizes in two words, so the
//! loads can overlap. A hash of the addresses then shows whether this is that stack again.

use super::cache;
use super::caller::Caller;
use super::memory::{Memory, WORD};
use crate::format::{BRIEF_FRAMES, Word, spread};

/// The latest shape for each call: a hash of its stack pointer and two return addresses.
static SHAPES: [[Word; 2]; 1 << 11] = [const { [Word::zero(), Word::zero()] }; _];
/// The [`fingerprint`] of each stack that has been walked lately. Several may have one shape.
static KNOWN: [Word; 1 << 12] = [const { Word::zero() }; _];
/// A shape has this many bits for each size but the first. 0 ends it.
const SIZE_BITS: usize = 64 / SIZES_PER_WORD;
const SIZES_PER_WORD: usize = (BRIEF_FRAMES - 2) / 2;

type Shape = [u64; 2];
type Frames = [u64; BRIEF_FRAMES];

/// Programs lock through wrappers, so the first address says little.
#[inline]
fn shape_of(stack: usize, frames: &Frames) -> &'static [Word; 2] {
    let hash = spread([stack as u64, frames[0], frames[1]]);
    &SHAPES[(hash >> 40) as usize % SHAPES.len()]
}

/// A hash of a stack, and the entry that has it if the stack is known.
#[inline]
fn fingerprint(stack: usize, shape: Shape, frames: &Frames) -> (u64, &'static Word) {
    let hash = spread([spread(*frames), stack as u64, shape[0], shape[1]]);
    (hash, &KNOWN[(hash >> 40) as usize % KNOWN.len()])
}

/// Fills `frames`, with zeros after the last. `None` if they may be wrong.
#[inline]
pub(super) fn read(caller: Caller, mut memory: Memory, frames: &mut Frames) -> Option<()> {
    let size = cache::size_of_frame(caller).filter(|&size| size != cache::OUTERMOST)?;
    let mut slot = caller.stack + size - WORD;
    (frames[0], frames[1]) = (caller.address as u64, memory.read(slot)? as u64);
    let shape = shape_of(caller.stack, frames).each_ref().map(Word::get);
    for (index, frame) in frames[2..].iter_mut().enumerate() {
        let word = shape[index / SIZES_PER_WORD] as usize;
        let size = (word >> (index % SIZES_PER_WORD * SIZE_BITS)) % (1 << SIZE_BITS);
        slot += size;
        *frame = if size == 0 { 0 } else { memory.read(slot)? as u64 };
    }
    let (hash, known) = fingerprint(caller.stack, shape, frames);
    (known.get() == hash).then_some(())
}

/// Keeps the shape of a stack that has just been walked. Both lists have zeros after their last.
pub(super) fn insert(caller: Caller, sizes: [usize; BRIEF_FRAMES - 1], frames: &Frames) {
    if sizes.iter().all(|size| size >> SIZE_BITS == 0) {
        let pack =
            |sizes: &[usize]| sizes.iter().rfold(0, |word, &it| word << SIZE_BITS | it as u64);
        let shape = <[_; 2]>::from(sizes[1..].split_at(SIZES_PER_WORD)).map(pack);
        let (hash, known) = fingerprint(caller.stack, shape, frames);
        shape_of(caller.stack, frames).iter().zip(shape).for_each(|(to, from)| to.update(from));
        known.update(hash);
    }
}
