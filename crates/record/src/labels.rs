//! Stores each stack and text once, under a label.

use crate::errno::keeping_errno;
use crate::format::{ANY_LAYOUT, FRAMES, List, NO_LABEL, TEXT, WHOLE_FRAMES};
use crate::lock::Lock;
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

    /// The label of a stack for a finding. A suppression may name a caller at any depth, so the
    /// first [`FRAMES`] are followed by each further caller, once: recursion then takes no room.
    #[inline(never)]
    pub(crate) fn whole_stack(self, caller: Caller) -> u16 {
        let mut frames = [0; FRAMES];
        match caller.walk(&mut frames) {
            FRAMES if self.checks() => self.deep_stack(caller, &frames),
            count => self.frames(&frames[..count]),
        }
    }

    /// Not inlined, so that only a deep stack needs room for the larger array.
    #[inline(never)]
    fn deep_stack(self, caller: Caller, innermost: &[u64; FRAMES]) -> u16 {
        let mut frames = [0; WHOLE_FRAMES];
        frames[..FRAMES].copy_from_slice(innermost);
        let count = caller.add_missing(&mut frames, FRAMES);
        self.frames(&frames[..count])
    }

    /// The label of frames that this thread is in, or was in when it took a lock that it holds.
    pub(crate) fn frames(self, frames: &[u64]) -> u16 {
        self.find_stack(image(), frames).unwrap_or_else(|| self.new_or_unloadable(frames))
    }

    #[inline(never)]
    fn new_or_unloadable(self, frames: &[u64]) -> u16 {
        (self.find_stack(keeping_errno(|| maps::present_layout(frames)), frames))
            .unwrap_or_else(|| self.label(stack_words(self.note_modules(frames), frames)))
    }

    #[inline]
    fn find_stack(self, layout: u64, frames: &[u64]) -> Option<u16> {
        self.file.labels.find(stack_words(layout, frames), 0).map(|place| place as u16 + 1)
    }

    /// The label of this thread's lock call, or 0 for none.
    pub(crate) fn site_label(self, site: u64) -> u16 {
        if site == 0 { 0 } else { self.frames(&[site]) }
    }

    /// The label of where another thread took the lock, or 0. That thread has noted the module.
    pub(crate) fn holder_label(self, lock: Lock<'_>) -> u16 {
        match lock.site.holder() {
            0 => 0,
            site => self.label(stack_words(image() | ANY_LAYOUT, &[site])),
        }
    }

    /// Stores where this thread has just taken the lock.
    #[inline(always)]
    pub(crate) fn set_site(self, lock: Lock<'_>, site: u64) {
        if lock.site.holder() != site {
            lock.site.set(site);
            self.note_site(site);
        }
    }

    pub fn text(self, text: &[u8]) -> u16 {
        self.label([TEXT].into_iter().chain(maps::words(text)))
    }

    #[inline]
    fn label(self, list: impl List) -> u16 {
        match self.file.labels.keep(list, 0) {
            Some((place, _)) => place as u16 + 1,
            None => {
                self.file.dropped.stacks.add(1);
                NO_LABEL
            }
        }
    }
}

#[inline]
fn stack_words(layout: u64, frames: &[u64]) -> impl List {
    [layout].into_iter().chain(frames.iter().copied())
}
