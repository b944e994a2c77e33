//! Keeps each stack and text once, and gives it an id.

use super::attach::image;
use super::{Caller, Recorder};
use crate::format::{List, NO_LABEL, TEXT};

impl Recorder {
    /// The label of up to `N` frames from `caller`.
    #[inline(never)]
    pub(super) fn stack<const N: usize>(self, caller: Caller) -> u16 {
        let mut frames = [0; N];
        let count = caller.walk(&mut frames);
        self.frames(&frames[..count])
    }

    pub(super) fn frames(self, frames: &[u64]) -> u16 {
        let (label, is_new) = self.label([image()].into_iter().chain(frames.iter().copied()));
        if is_new {
            frames.iter().for_each(|&frame| self.note_mapping(frame));
        }
        label
    }

    pub fn text(self, text: &[u8]) -> u16 {
        let packed = text
            .chunks(8)
            .map(|chunk| chunk.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
        self.label([TEXT].into_iter().chain(packed)).0
    }

    /// The list's label, and whether it is new.
    #[inline]
    fn label(self, list: impl List) -> (u16, bool) {
        match self.file.labels.keep(list, 0) {
            Some((place, is_new)) => (place as u16 + 1, is_new),
            None => {
                self.file.dropped.stacks.add(1);
                (NO_LABEL, false)
            }
        }
    }
}
