//! Stores each stack and text once, under a label.

use crate::errno::keeping_errno;
use crate::format::{
    ANY_LAYOUT, Event, FRAMES, LOGGED_STACK, List, NO_LABEL, Room, TEXT, WHOLE_FRAMES,
};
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

    /// The label of a stack for a finding; see [`with_whole_stack`].
    #[inline(never)]
    pub(crate) fn whole_stack(self, caller: Caller) -> u16 {
        match self.checks() {
            true => with_whole_stack(caller, |frames| self.frames(frames)),
            false => self.stack::<FRAMES>(caller),
        }
    }

    /// As [`Self::whole_stack`], for an order. A test suite's orders can have more stacks than there
    /// are labels, so once the table is crowded, further ones go through the log.
    #[inline(never)]
    pub(crate) fn order_stack(self, caller: Caller) -> u64 {
        with_whole_stack(caller, |frames| match self.file.labels.is_crowded() {
            false => self.frames(frames).into(),
            true => {
                self.find_stack(image(), frames).map_or_else(|| self.log_stack(frames), u64::from)
            }
        })
    }

    fn log_stack(self, frames: &[u64]) -> u64 {
        let header = [Event::Stack as u64, self.thread_key()];
        let words = header.into_iter().chain(stack_words(self.note_modules(frames), frames));
        let start = self.write_log(header.len() + 1 + frames.len(), words);
        start.map_or(NO_LABEL.into(), |start| LOGGED_STACK | start)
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

    /// As [`Self::text`], for a text that only this program's mappings use. It is freed with them. Where
    /// nothing is freed, programs share it.
    pub(crate) fn own_text(self, text: &[u8]) -> u16 {
        let owner =
            if self.file.checker.room.get() == Room::NoneToFree as u64 { 0 } else { image() };
        self.label([TEXT | owner].into_iter().chain(maps::words(text)))
    }

    #[inline]
    fn label(self, list: impl List) -> u16 {
        let kept = self.with_room(|| self.file.labels.keep(list.clone(), 0));
        kept.map_or(NO_LABEL, |(place, _)| place as u16 + 1)
    }

    /// Repeats `add` until it finds room, or nothing more can be freed.
    #[inline]
    pub(crate) fn with_room<T>(self, add: impl Fn() -> Option<T>) -> Option<T> {
        loop {
            if let Some(added) = add() {
                return Some(added);
            }
            if !self.wait_for_room() {
                self.file.dropped.stacks.add(1);
                return None;
            }
        }
    }
}

/// Gives `keep` a stack for a finding. A suppression may name a caller at any depth, so the first
/// [`FRAMES`] are followed by each further caller, once: recursion then takes no room.
#[inline]
fn with_whole_stack<T>(caller: Caller, keep: impl FnOnce(&[u64]) -> T) -> T {
    let mut frames = [0; FRAMES];
    match caller.walk(&mut frames) {
        FRAMES => with_deep_stack(caller, &frames, keep),
        count => keep(&frames[..count]),
    }
}

/// Not inlined, so that only a deep stack needs room for the larger array.
#[inline(never)]
fn with_deep_stack<T>(caller: Caller, innermost: &[u64], keep: impl FnOnce(&[u64]) -> T) -> T {
    let mut frames = [0; WHOLE_FRAMES];
    frames[..FRAMES].copy_from_slice(innermost);
    let count = caller.add_missing(&mut frames, FRAMES);
    keep(&frames[..count])
}

#[inline]
fn stack_words(layout: u64, frames: &[u64]) -> impl List {
    [layout].into_iter().chain(frames.iter().copied())
}
