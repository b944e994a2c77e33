//! Keeps this thread's entry in the list that an observer reads to see who is blocked.

use crate::format::{BRIEF_FRAMES, Hold, Limit, Thread, Waiting};
use crate::recorder::{Recorder, image};

impl Recorder {
    /// `None` if this thread is not listed as holding or waiting for anything.
    #[inline]
    pub(crate) fn own_place(self) -> Option<&'static Thread> {
        self.file.threads.find(self.thread_key())
    }

    /// `None` if the list is full. The thread's holds, and any hang, then go unchecked.
    #[inline]
    pub(crate) fn claim_place(self) -> Option<&'static Thread> {
        let thread = self.file.threads.claim(self.thread_key());
        if thread.is_none() && self.checks() {
            self.note_limit(Limit::Threads);
        }
        thread
    }

    /// Lists this thread among the blocked, with what `fill` writes.
    #[inline]
    pub(crate) fn show_blocked(
        self,
        since: u64,
        fill: impl FnOnce(&Waiting),
    ) -> Option<&'static Thread> {
        let thread = self.claim_place()?;
        self.label_holds(thread);
        thread.waiting.image.set(image());
        fill(&thread.waiting);
        thread.waiting.since.set(since);
        Some(thread)
    }

    pub(crate) fn show_running(self, thread: Option<&Thread>) {
        if let Some(thread) = thread {
            thread.waiting.since.set(0);
            self.file.threads.leave_if_idle(thread);
        }
    }

    /// Labels the stack of each hold. If the thread hangs, the report needs their files.
    pub(crate) fn label_holds(self, thread: &Thread) {
        self.file.threads.in_use(thread).for_each(|(hold, _)| _ = self.hold_label(hold));
    }

    /// The label of where this thread took a lock. It is kept in the hold.
    pub(crate) fn hold_label(self, hold: &Hold) -> u16 {
        if hold.label.get() == 0 {
            hold.label.set(self.label_frames(hold).into());
        }
        hold.label.get() as u16
    }

    /// As [`Self::hold_label`], for a hold of any thread.
    pub(crate) fn label_frames(self, hold: &Hold) -> u16 {
        let mut frames = [0; BRIEF_FRAMES];
        let count = frames.iter_mut().zip(hold.frames()).map(|(to, from)| *to = from).count();
        self.frames(&frames[..count])
    }
}
