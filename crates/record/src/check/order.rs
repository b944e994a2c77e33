//! Logs the order in which locks are taken: the lock that is asked for, and those that are held.
//!
//! Nearly every order is a repeat. [`Checker::repeated`] finds most of those with one load, by a
//! 64-bit fingerprint of the process, the thread, the locks and the stack. The rest are compared with the log.

use super::events::NewEvent;
use super::lifecycle::FORKED_AT;
use crate::format::*;
use crate::recorder::Recorder;
use crate::stack::{BriefStack, Caller};

/// The address and packed [`What`] of the lock that is asked for, and the caller.
type Call = (u64, u64, Caller);

impl Recorder {
    #[inline(always)]
    pub(crate) fn note_order(self, address: u64, what: u64, caller: Caller, stack: &BriefStack) {
        let me = self.thread_key();
        let Some(thread) = self.file.threads.find(me) else { return };
        match thread.in_use_if_few() {
            Some(holds) => {
                self.note_order_under(holds, (me, thread), (address, what, caller), stack)
            }
            None => self.note_order_under_many((me, thread), (address, what, caller), stack),
        }
    }

    #[cold]
    #[inline(never)]
    fn note_order_under_many(self, me: (u64, &Thread), call: Call, stack: &BriefStack) {
        self.note_order_under(self.file.threads.in_use(me.1), me, call, stack);
    }

    #[inline(always)]
    fn note_order_under<'a>(
        self,
        holds: impl Iterator<Item = (&'a Hold, u64)>,
        (me, thread): (u64, &Thread),
        (address, what, caller): Call,
        stack: &BriefStack,
    ) {
        let (mut hash, mut count) = (spread([address, what]), 0);
        for (hold, held) in holds {
            if hold.address.get() != address {
                hash = mix(0, hash) ^ spread([hold.address.get(), held]);
                count += 1;
            } else if What::serial_in(held) == What::serial_in(what) {
                return self.note_reentry(address, what, caller, (hold, held));
            } else {
                // An earlier lock at this address went away while it was held.
                hold.what.set(0);
            }
        }
        if count > 0 && What::serial_in(what) != Serial::UNCHECKED {
            let hash = mix(0, hash) ^ spread(stack.innermost());
            let (fingerprint, entry) = self.fingerprint(hash, me);
            if entry.get() != fingerprint {
                self.log_if_new(hash, (me, thread), count, (address, what, caller), stack);
            }
        }
    }

    /// The fingerprint of an order from the thread with the key `me`, and the entry for that.
    #[inline(always)]
    fn fingerprint(self, hash: u64, me: u64) -> (u64, &'static Word) {
        let (fingerprint, all) =
            (mix(mix(mix(0, FORKED_AT.get()), me), hash), &self.file.checker.repeated);
        (fingerprint, &all[fingerprint as usize % all.len()])
    }

    #[inline(never)]
    fn log_if_new(
        self,
        hash: u64,
        (me, thread): (u64, &Thread),
        count: usize,
        call @ (address, what, _): Call,
        stack: &BriefStack,
    ) {
        let is_same = |record: &[Word]| match thread.in_use_if_few() {
            Some(holds) => self.is_order(record, holds, [address, what], stack),
            None => self.is_order(record, self.file.threads.in_use(thread), [address, what], stack),
        };
        match self.new_event((Event::Order, me), hash, is_same) {
            Some(new_event) => self.log_order(new_event, thread, count, call),
            None => {
                let (fingerprint, entry) = self.fingerprint(hash, me);
                entry.set(fingerprint);
            }
        }
    }

    /// Whether a record asks for `wanted` from `stack`, under just these holds.
    #[inline(always)]
    fn is_order<'a>(
        self,
        record: &[Word],
        holds: impl Iterator<Item = (&'a Hold, u64)>,
        wanted: [u64; 2],
        stack: &BriefStack,
    ) -> bool {
        let [address, what, label, rest @ ..] = record else { return false };
        let mut rest = rest;
        for (hold, held) in holds {
            let [address, what, _, next @ ..] = rest else { return false };
            if address.get() != hold.address.get() || what.get() != held {
                return false;
            }
            rest = next;
        }
        // A stack with no label matches any. Only the event's hash then tells two apart.
        let frames = self.file.labels.get((label.get() as usize).wrapping_sub(1));
        rest.is_empty()
            && (address.get(), what.get()) == wanted.into()
            && frames.is_none_or(|words| stack.is_innermost_of(&words[1..]))
    }

    #[cold]
    fn log_order(
        self,
        new_event: NewEvent,
        thread: &Thread,
        count: usize,
        (address, what, caller): Call,
    ) {
        let subject = [address, what, self.order_stack(caller)];
        // Label first: it can be slow, and the reader waits for a record that is half written.
        self.label_holds(thread);
        let held = self.file.threads.in_use(thread);
        let held = held.map(|(hold, what)| [hold.address.get(), what, hold.label.get()]);
        if let Some(start) = self.log(Event::Order, subject, count, held) {
            new_event.cache(start);
        }
    }
}
