//! Waits for anything but a lock, and the hooks that a waiter and its waker call.

use rlock_core::sys::{process_id, thread_id, ticks};

use crate::format::*;
use crate::recorder::Recorder;
use crate::stack::Caller;

/// A wait under way, from [`Recorder::will_wait`].
pub struct OtherWait {
    recorder: Recorder,
    kind: Kind,
    address: u64,
    since: u64,
    stack: u16,
    thread: Option<&'static Thread>,
}

/// How such a wait ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Woken,
    /// At a deadline, or by cancellation.
    GaveUp,
    /// The call was refused, and did not wait.
    Refused,
    /// The thread did not wait, and is the one that the others wait for: the last at a barrier, or
    /// the runner of a `once`.
    Awaited,
}

/// An object's [`WakeSlot`], and its tag there.
struct TaggedSlot {
    words: &'static WakeSlot,
    tag: u64,
}

impl TaggedSlot {
    fn write(&self, word: &Word, value: u32) {
        word.set(self.tag << 32 | u64::from(value));
    }

    /// 0 if another object has written since.
    fn read(&self, word: &Word) -> u32 {
        let word = word.get();
        if word >> 32 == self.tag { word as u32 } else { 0 }
    }
}

fn has_label(four_labels: u64, label: u16) -> bool {
    [0, 16, 32, 48].into_iter().any(|shift| (four_labels >> shift) as u16 == label)
}

impl Recorder {
    #[inline]
    fn tagged_slot(self, address: u64) -> TaggedSlot {
        let (words, tag) = self.file.wake_slot(process_id(), address);
        TaggedSlot { words, tag }
    }

    /// Starts the clock, and has wakers record their stacks. It is quick, since the thread may hold
    /// a cond's mutex; [`OtherWait::describe`] does the rest.
    pub fn will_wait(self, kind: Kind, address: u64) -> OtherWait {
        let since = ticks();
        self.check_lease(since);
        self.tagged_slot(address).words.waiters.add(1);
        OtherWait { recorder: self, kind, address, since, stack: 0, thread: None }
    }

    /// Whether [`Self::will_wake`] has anything to record.
    #[inline]
    pub fn is_awaited(self, address: u64) -> bool {
        self.profiles() && self.tagged_slot(address).words.waiters.get() != 0
    }

    /// Comes before the call that wakes. With one frame, it is safe in a signal handler.
    pub fn will_wake<const N: usize>(self, address: u64, caller: Caller) {
        let (slot, stack) = (self.tagged_slot(address), self.stack::<N>(caller));
        slot.write(&slot.words.waker, stack.into());
        slot.words.waker_waited_at.set(self.thread_slot().waited_at.get());
    }
}

impl OtherWait {
    /// Reads the stack, and shows the thread as blocked. `target` is the thread being joined, or 0.
    pub fn describe(&mut self, has_time_out: bool, target: u32, caller: Caller) {
        let Self { recorder, kind, address, since, .. } = *self;
        self.stack = recorder.stack::<FRAMES>(caller);
        let waited_at = &recorder.thread_slot().waited_at;
        if !has_label(waited_at.get(), self.stack) {
            waited_at.set(waited_at.get() << 16 | u64::from(self.stack));
        }
        let slot = recorder.tagged_slot(address);
        let other_thread = if kind == Kind::Once { slot.read(&slot.words.runner) } else { target };
        self.thread = recorder.show_blocked(since, |waiting| {
            waiting.address.set(address);
            waiting.what.set(What { serial: 0, label: 0, kind, access: Access::Exclusive }.pack());
            waiting.stack.set(self.stack.into());
            waiting.has_time_out.set(has_time_out.into());
            waiting.other_thread.set(other_thread.into());
            [&waiting.is_retake, &waiting.lock, &waiting.site].iter().for_each(|it| it.set(0));
        });
    }

    pub fn end(self, outcome: Outcome) {
        let Self { recorder, kind, address, since, stack, thread } = self;
        let slot = recorder.tagged_slot(address);
        recorder.show_running(thread);
        slot.words.waiters.add(u64::MAX);
        match outcome {
            Outcome::Awaited => {
                slot.write(&slot.words.waker, stack.into());
                slot.write(&slot.words.runner, thread_id());
            }
            Outcome::Woken | Outcome::GaveUp if recorder.profiles() => {
                let was_woken = outcome == Outcome::Woken;
                let waker = if was_woken { slot.read(&slot.words.waker) as u16 } else { 0 };
                let takes_turns = waker != 0 && has_label(slot.words.waker_waited_at.get(), stack);
                let key = OtherRowKey { kind, was_woken, takes_turns, stack, waker };
                recorder.add_other_wait(key, address, since);
            }
            _ => {}
        }
    }
}
