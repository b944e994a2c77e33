//! Labels: the 16-bit ids of stacks and texts. A label is an index of `Recording::labels`, plus one.

use super::tables::{List, Word};

/// Frames kept of a full stack, and of a brief one: a lock's origin, or where a held one was taken.
pub const FRAMES: usize = 32;
pub const BRIEF_FRAMES: usize = 8;
pub const NAME_BYTES: usize = 120;

pub const LABELS: usize = 0xfffe;
/// The label of a stack or text for which there was no room.
pub const NO_LABEL: u16 = 0xffff;
pub const MAPPINGS: usize = 1 << 14;

/// The first word of a text. No image has this number.
pub const TEXT: u64 = u64::MAX;

/// The key in `Recording::labels` for a lock that was named after it got its `label`. The one spare
/// word after the key is the name's label.
pub fn late_name_key(address: u64, label: u16) -> impl List {
    [TEXT - 1, address, label.into()].into_iter()
}

/// A range of code. An image is an address space from one `exec` to the next, with its forks.
#[repr(C)]
pub struct Mapping {
    /// Written last.
    pub image: Word,
    pub start: Word,
    pub end: Word,
    pub offset: Word,
    /// A label.
    pub path: Word,
}
