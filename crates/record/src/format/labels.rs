//! Labels: the 16-bit ids of stacks and texts. A label is an index of `Recording::labels`, plus one.

use super::tables::{List, Word, mix};

/// Frames kept of a full stack, and of a brief one: a lock's origin, or where a held one was taken.
pub const FRAMES: usize = 32;
pub const BRIEF_FRAMES: usize = 8;
/// Frames kept of a stack that suppressions are matched against; see `with_whole_stack`.
pub const WHOLE_FRAMES: usize = 256;
pub const NAME_BYTES: usize = 120;

pub const LABELS: usize = 0xfffe;
/// The label of a stack or text for which there was no room.
pub const NO_LABEL: u16 = 0xffff;
/// In an order, in place of a label: this bit, and the position of an [`super::Event::Stack`].
pub const LOGGED_STACK: u64 = 1 << 63;
pub const MAPPINGS: usize = 1 << 15;

/// The first word of a text, plus the image that it is freed with, if any. No layout is as large.
pub const TEXT: u64 = 0xffff_fffe << 32;

pub fn is_text(first: u64) -> bool {
    first >> 32 == TEXT >> 32
}

/// The key in `Recording::labels` for a lock that was named after it got its `label`. The one spare
/// word after the key is the name's label.
pub fn late_name_key(address: u64, label: u16) -> impl List {
    [u64::MAX - 1, address, label.into()].into_iter()
}

/// The key for a lock that interpreters share. The spare word is the label of its origin.
pub fn shared_origin_key(address: u64) -> impl List {
    [u64::MAX - 2, address].into_iter()
}

/// An *image* is an address space from one `exec` to the next, with its forks. A module that can be
/// unloaded may give its addresses to another, in one process or in a fork. So a stack through such
/// a module is stored with a *layout*: the image, and above it a hash of the stack's modules. Any
/// other stack's layout is just the image.
pub fn layout(image: u64, modules_hash: u64) -> u64 {
    (modules_hash << 32 | 1 << 32) & (ANY_LAYOUT - 1) | image
}

/// The image of a process to which the kernel gave these random bytes. libc makes the stack guard
/// from them, so only a short hash is kept.
pub fn image_from(random: [u64; 2]) -> u64 {
    u64::from(random.into_iter().fold(0, mix) as u32).max(1)
}

pub fn image_of(layout: u64) -> u64 {
    u64::from(layout as u32)
}

/// The image of the label that has this first word, if it has one.
pub fn image_of_label(first: u64) -> Option<u64> {
    (first < 2 * ANY_LAYOUT || (is_text(first) && first != TEXT)).then(|| image_of(first))
}

/// Added to an image, for an address whose module at the time is unknown.
pub const ANY_LAYOUT: u64 = 1 << 62;

/// A hash of a module's loaded segments, each as its address in the file and its size in memory.
pub fn shape(segments: impl Iterator<Item = (u64, u64)>) -> u64 {
    segments.fold(0, |hash, (address, size)| mix(mix(hash, address), size))
}

/// A program or library, and where it was loaded.
#[repr(C)]
pub struct Mapping {
    /// Written last. 0 until then.
    pub layout: Word,
    pub start: Word,
    pub end: Word,
    /// What the loader added to the addresses in the file.
    pub bias: Word,
    labels: Word,
    /// A process that had it.
    pub process: Word,
    /// With no build id, these tell its file from a later one: its [`shape`], and the time of day
    /// at which the image started, or 0.
    pub shape: Word,
    pub started_ns: Word,
}

impl Mapping {
    /// The labels of its path, of the folder that a relative path starts from, and of its build id
    /// in hexadecimal.
    pub fn labels(&self) -> [u16; 3] {
        [32, 16, 0].map(|shift| (self.labels.get() >> shift) as u16)
    }

    pub fn set_labels(&self, labels: [u16; 3]) {
        self.labels.set(labels.into_iter().fold(0, |word, label| word << 16 | u64::from(label)));
    }
}
