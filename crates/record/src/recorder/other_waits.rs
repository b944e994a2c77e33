//! Waits for anything but a lock, each with the stack that waited and the one that woke it.

use rlock_core::sys::{process_id, thread_id, ticks};

use super::{Caller, Recorder};
use crate::format::*;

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

/// An object's [`Meeting`], and its tag there.
struct Place(&'static Meeting, u64);

impl Place {
    fn write(&self, word: &Word, value: u32) {
        word.set(self.1 << 32 | u64::from(value));
    }

    /// 0 if another object has written since.
    fn read(&self, word: &Word) -> u32 {
        let word = word.get();
        if word >> 32 == self.1 { word as u32 } else { 0 }
    }
}

fn has_label(four_labels: u64, label: u16) -> bool {
    [0, 16, 32, 48].into_iter().any(|shift| (four_labels >> shift) as u16 == label)
}

impl Recorder {
    #[inline]
    fn place(self, address: u64) -> Place {
        let (meeting, tag) = self.file.meeting(process_id(), address);
        Place(meeting, tag)
    }

    /// Starts the clock, and has wakers record their stacks. It is quick, since the thread may hold
    /// a cond's mutex; [`OtherWait::describe`] does the rest.
    pub fn will_wait(self, kind: Kind, address: u64) -> OtherWait {
        let since = ticks();
        self.mind_lease(since);
        self.place(address).0.waiters.add(1);
        OtherWait { recorder: self, kind, address, since, stack: 0, thread: None }
    }

    /// Whether [`Self::will_wake`] has anything to record.
    #[inline]
    pub fn is_awaited(self, address: u64) -> bool {
        self.profiles() && self.place(address).0.waiters.get() != 0
    }

    /// Comes before the call that wakes. With one frame, it is safe in a signal handler.
    pub fn will_wake<const N: usize>(self, address: u64, caller: Caller) {
        let (place, stack) = (self.place(address), self.stack::<N>(caller));
        place.write(&place.0.waker, stack.into());
        place.0.waker_waited_at.set(self.lane().waited_at.get());
    }

    /// Counts a wait that has just ended.
    pub(super) fn add_other_wait(self, party: OtherParty, address: u64, since: u64) {
        let (now, key) = (ticks(), party.pack());
        let time = now.saturating_sub(since);
        self.add_interval(Activity::OtherWait, party.kind, 0, since..now, || [party.stack, 0]);
        let Some((place, is_new)) = self.file.other_index.claim(key) else {
            self.file.dropped.other_waits.add(1);
            return;
        };
        let row = &self.file.other_rows[place];
        if is_new {
            row.address.set(address);
            row.party.set(key);
        } else if ![address, SEVERAL, 0].contains(&row.address.get()) {
            row.address.set(SEVERAL);
        }
        row.waits.add(1);
        row.ticks.add(time);
        row.longest.raise_to(time);
    }
}

impl OtherWait {
    /// Reads the stack, and shows the thread as blocked. `target` is the thread being joined, or 0.
    pub fn describe(&mut self, has_time_out: bool, target: u32, caller: Caller) {
        let Self { recorder, kind, address, since, .. } = *self;
        self.stack = recorder.stack::<FRAMES>(caller);
        let waited_at = &recorder.lane().waited_at;
        if !has_label(waited_at.get(), self.stack) {
            waited_at.set(waited_at.get() << 16 | u64::from(self.stack));
        }
        let place = recorder.place(address);
        let other_thread = if kind == Kind::Once { place.read(&place.0.runner) } else { target };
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
        let place = recorder.place(address);
        recorder.show_running(thread);
        place.0.waiters.add(u64::MAX);
        match outcome {
            Outcome::Awaited => {
                place.write(&place.0.waker, stack.into());
                place.write(&place.0.runner, thread_id());
            }
            Outcome::Woken | Outcome::GaveUp if recorder.profiles() => {
                let was_woken = outcome == Outcome::Woken;
                let waker = if was_woken { place.read(&place.0.waker) as u16 } else { 0 };
                let is_in_turns = waker != 0 && has_label(place.0.waker_waited_at.get(), stack);
                let party = OtherParty { kind, was_woken, is_in_turns, stack, waker };
                recorder.add_other_wait(party, address, since);
            }
            _ => {}
        }
    }
}
