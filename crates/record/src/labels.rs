//! Stores each stack and text once, under a label. For a new stack it also notes which files the
//! frames are in, since the process may be gone when the report is made.

use crate::format::{List, MAPPINGS, NO_LABEL, TEXT};
use crate::maps;
use crate::recorder::{Recorder, image};
use crate::stack::Caller;

impl Recorder {
    /// The label of up to `N` frames from `caller`.
    #[inline(never)]
    pub(crate) fn stack<const N: usize>(self, caller: Caller) -> u16 {
        let mut frames = [0; N];
        let count = caller.walk(&mut frames);
        self.frames(&frames[..count])
    }

    pub(crate) fn frames(self, frames: &[u64]) -> u16 {
        let (label, is_new) = self.label([image()].into_iter().chain(frames.iter().copied()));
        if is_new {
            frames.iter().for_each(|&frame| self.note_mapping(frame));
        }
        label
    }

    /// The label of one frame, or 0 for none.
    pub(crate) fn site_label(self, site: u64) -> u16 {
        if site == 0 { 0 } else { self.frames(&[site]) }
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

    fn note_mapping(self, address: u64) {
        // Under a lease, the observer reads the mappings itself. An interpreter's stack is in no file.
        if self.is_leased() || u16::try_from(address).is_ok() {
            return;
        }
        let used = self.file.mappings_in_use();
        let is_known = used.iter().rev().any(|mapping| {
            mapping.image.get() == image()
                && (mapping.start.get()..mapping.end.get()).contains(&address)
        });
        if !is_known && used.len() < MAPPINGS {
            self.look_up(address);
        }
    }

    #[cold]
    fn look_up(self, address: u64) {
        if !maps::find(address, |numbers, path| self.add_mapping(numbers, self.text(path))) {
            // An entry with no path saves looking again.
            self.add_mapping([address, address.saturating_add(1), 0], 0);
        }
    }

    fn add_mapping(self, [start, end, offset]: [u64; 3], path: u16) {
        if let Some(mapping) = self.file.mappings.get(self.file.mappings_used.add(1) as usize) {
            mapping.start.set(start);
            mapping.end.set(end);
            mapping.offset.set(offset);
            mapping.path.set(path.into());
            mapping.image.set(image());
        }
    }
}
