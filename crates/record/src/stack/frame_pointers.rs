//! Reads the stack through code that has no unwind tables.
//!
//! That code may not keep a frame pointer either, and the register then holds anything. So a chain
//! counts only if it leads to code that has tables, or is as long as was asked for.

use super::memory::{Memory, WORD};
use super::registers::{Registers, unsigned};
use super::rules::has_tables;

const MAX_FRAME_BYTES: usize = 1 << 17;

/// A frame pointer points to the caller's frame pointer, which the return address follows.
fn caller(frame: Registers, memory: &mut Memory) -> Option<Registers> {
    let pointer = frame.frame_pointer.filter(|pointer| pointer.is_multiple_of(WORD))?;
    if pointer.checked_sub(frame.stack)? >= MAX_FRAME_BYTES || has_tables(frame.instruction()) {
        return None;
    }
    let frame_pointer = Some(memory.read(pointer)?);
    let address = unsigned(memory.read(pointer + WORD)?);
    Some(Registers { address, stack: pointer + 2 * WORD, frame_pointer, interrupted: None })
}

/// Up to `most` callers of `frame`, of which the last is the first with unwind tables. There are
/// none if `frame` has tables, or the chain breaks.
pub(super) fn callers(
    frame: Registers,
    mut memory: Memory,
    most: usize,
) -> impl Iterator<Item = Registers> {
    let chain = core::iter::successors(Some(frame), move |&frame| caller(frame, &mut memory));
    let chain = chain.skip(1).take(most);
    let end = chain.clone().enumerate().last();
    let is_sound =
        end.is_some_and(|(index, end)| index + 1 == most || has_tables(end.instruction()));
    chain.take(if is_sound { most } else { 0 })
}
