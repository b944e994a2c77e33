//! Take a number, and spin until it is served. Nobody starves, but when the next in line is not
//! running, everybody waits for the scheduler. The numbers wrap around.

use core::ffi::CStr;

use super::{Caller, Lock};
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

/// Relaxed for `next` throughout: it only hands out numbers, and `serving` passes the lock.
#[derive(Default)]
pub struct TicketSpin {
    next: AtomicU32,
    serving: AtomicU32,
}

impl Lock for TicketSpin {
    const NAME: &CStr = c"ticket-spin";
    const SUMMARY: &CStr = c"takes a number, and spins until it is served";

    fn lock(&self, caller: &mut Caller) {
        let ticket = self.next.fetch_add(1, Relaxed);
        while self.serving.load(Acquire) != ticket {
            caller.pause();
        }
    }

    fn try_lock(&self) -> bool {
        let ticket = self.serving.load(Acquire);
        if self.next.compare_exchange(ticket, ticket.wrapping_add(1), Relaxed, Relaxed).is_err() {
            return false;
        }
        // Spins only if the numbers went all the way round between the two steps above.
        while self.serving.load(Acquire) != ticket {
            Caller::default().pause();
        }
        true
    }

    unsafe fn unlock(&self, _: &mut Caller) {
        // Relaxed: only the holder writes it.
        self.serving.store(self.serving.load(Relaxed).wrapping_add(1), Release);
    }
}
