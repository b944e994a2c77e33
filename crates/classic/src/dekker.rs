//! Dekker's lock for two threads, from loads and stores alone. When both want it, the one whose
//! turn it is not withdraws until it is.
//!
//! Every access is `SeqCst`: the proof needs one order of them that both threads agree on.

use core::ffi::CStr;

use super::seats::{Seats, fence_for_loom};
use super::{Caller, Lock, Refusal};
use crate::sys::atomic::{AtomicUsize, Ordering::SeqCst};

#[derive(Default)]
pub struct Dekker {
    seats: Seats,
    turn: AtomicUsize,
}

impl Lock for Dekker {
    const NAME: &CStr = c"dekker";
    const SUMMARY: &CStr = c"two threads, loads and stores only; one withdraws until its turn";
    const MAX_THREADS: Option<usize> = Some(2);

    fn admit(&self) -> Result<(), Refusal> {
        self.seats.admit()
    }

    fn lock(&self, caller: &mut Caller) {
        let (me, other) = self.seats.me_and_other();
        self.seats.set_wants(me, true);
        while self.seats.wants[other].load(SeqCst) {
            if self.turn.load(SeqCst) == me {
                caller.pause();
                continue;
            }
            self.seats.set_wants(me, false);
            // The textbook waits for the turn alone. A failed `try_lock` leaves without passing it.
            while self.turn.load(SeqCst) != me && self.seats.wants[other].load(SeqCst) {
                caller.pause();
            }
            self.seats.set_wants(me, true);
        }
    }

    fn try_lock(&self) -> bool {
        let (me, other) = self.seats.me_and_other();
        self.seats.set_wants(me, true);
        let alone = !self.seats.wants[other].load(SeqCst);
        if !alone {
            self.seats.set_wants(me, false);
        }
        alone
    }

    unsafe fn unlock(&self, _: &mut Caller) {
        let (me, other) = self.seats.me_and_other();
        self.turn.store(other, SeqCst);
        fence_for_loom();
        self.seats.set_wants(me, false);
    }
}
