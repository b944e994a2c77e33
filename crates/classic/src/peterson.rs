//! Peterson's lock for two threads, from loads and stores alone. Each says that it wants the lock,
//! then offers the turn to the other. When both want it, the last to offer waits.
//!
//! Every access is `SeqCst`: the proof needs one order of them that both threads agree on.

use core::ffi::CStr;

use super::seats::{Seats, fence_for_loom};
use super::{Caller, Lock, Refusal};
use crate::sys::atomic::{AtomicUsize, Ordering::SeqCst};

#[derive(Default)]
pub struct Peterson {
    seats: Seats,
    turn: AtomicUsize,
}

impl Lock for Peterson {
    const NAME: &CStr = c"peterson";
    const SUMMARY: &CStr = c"two threads, loads and stores only; the last to offer the turn waits";
    const MAX_THREADS: Option<usize> = Some(2);

    fn admit(&self) -> Result<(), Refusal> {
        self.seats.admit()
    }

    fn lock(&self, caller: &mut Caller) {
        let (me, other) = self.seats.me_and_other();
        self.announce(me, other);
        while self.must_wait_for(other) {
            caller.pause();
        }
    }

    fn try_lock(&self) -> bool {
        let (me, other) = self.seats.me_and_other();
        self.announce(me, other);
        let won = !self.must_wait_for(other);
        if !won {
            self.seats.set_wants(me, false);
        }
        won
    }

    unsafe fn unlock(&self, _: &mut Caller) {
        self.seats.set_wants(self.seats.me_and_other().0, false);
    }
}

impl Peterson {
    fn announce(&self, me: usize, other: usize) {
        self.seats.set_wants(me, true);
        self.turn.store(other, SeqCst);
        fence_for_loom();
    }

    fn must_wait_for(&self, other: usize) -> bool {
        self.seats.wants[other].load(SeqCst) && self.turn.load(SeqCst) == other
    }
}
