//! Logs the order in which locks are taken: the lock that is asked for, and those that are held.

use super::events::NewEvent;
use crate::format::*;
use crate::recorder::Recorder;
use crate::stack::{BriefStack, Caller};

impl Recorder {
    pub(crate) fn note_order(self, address: u64, what: u64, caller: Caller, stack: &BriefStack) {
        let Some(thread) = self.own_place() else { return };
        let (mut hash, mut count, mut again) = (mix(mix(0, address), what), 0, None);
        self.file.threads.in_use(thread).for_each(|(hold, held)| {
            if hold.address.get() != address {
                (hash, count) = (mix(mix(hash, hold.address.get()), held), count + 1);
            } else if What::serial_in(held) == What::serial_in(what) {
                again = Some((hold, held));
            } else {
                // An earlier lock at this address went away while it was held.
                hold.what.set(0);
            }
        });
        if let Some(hold) = again {
            return self.note_reentry(address, what, caller, hold);
        }
        if count > 0 && What::serial_in(what) != Serial::UNCHECKED {
            let hash = stack.innermost().fold(hash, |hash, frame| hash.rotate_left(11) ^ frame);
            let is_same =
                |record: Record<'_>| self.is_order(record, thread, [address, what], stack);
            if let Some(new_event) = self.new_event(Event::Order, hash, is_same) {
                self.log_order(new_event, thread, count, (address, what, caller));
            }
        }
    }

    /// Whether a record asks for `wanted` from `stack`, under just the locks that `thread` holds.
    #[inline]
    fn is_order(
        self,
        mut record: Record<'_>,
        thread: &Thread,
        wanted: [u64; 2],
        stack: &BriefStack,
    ) -> bool {
        let mut next_use = || Some(([record.next()?, record.next()?], record.next()?));
        let Some((_, label)) = next_use().filter(|&(lock, _)| lock == wanted) else { return false };
        let is_next = |(hold, what): (&Hold, u64)| {
            next_use().is_some_and(|(lock, _)| lock == [hold.address.get(), what])
        };
        // A stack that could not be labelled matches any: logging again would add nothing.
        let is_from_here =
            self.file.labels.get((label as usize).wrapping_sub(1)).is_none_or(|words| {
                let frames = words[1..].iter().map(Word::get).chain(core::iter::repeat(0));
                stack.innermost().zip(frames).all(|(ours, theirs)| ours == theirs)
            });
        is_from_here && self.file.threads.in_use(thread).all(is_next) && record.next().is_none()
    }

    #[cold]
    fn log_order(
        self,
        new_event: NewEvent,
        thread: &Thread,
        count: usize,
        (address, what, caller): (u64, u64, Caller),
    ) {
        let subject = [address, what, self.whole_stack(caller).into()];
        // Label first: it can be slow, and the reader waits for a record that is half written.
        self.label_holds(thread);
        let held = self.file.threads.in_use(thread);
        let held = held.map(|(hold, what)| [hold.address.get(), what, hold.label.get()]);
        if let Some(start) = self.log(Event::Order, subject, count, held) {
            new_event.cache(start);
        }
    }
}
