//! Take a number, and spin until it is served. Nobody starves, but when the next waiter is not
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

#[cfg(all(test, not(loom)))]
mod tests {
    use std::sync::mpsc;
    use std::thread;
    use std::time::{Duration, Instant};

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(60);

    fn starting_at(ticket: u32) -> &'static TicketSpin {
        Box::leak(Box::new(TicketSpin { next: ticket.into(), serving: ticket.into() }))
    }

    #[test]
    fn order_holds_across_the_wrap() {
        let (lock, end) = (starting_at(u32::MAX - 1), Instant::now() + TIMEOUT);
        let (enter, entries) = mpsc::channel();
        assert!(lock.try_lock());
        for ticket in [u32::MAX, 0, 1] {
            let enter = enter.clone();
            thread::spawn(move || {
                lock.lock(&mut Caller::default());
                enter.send((ticket, lock.serving.load(Relaxed))).unwrap();
            });
            while lock.next.load(Relaxed) == ticket {
                assert!(Instant::now() < end);
                thread::yield_now();
            }
        }
        for ticket in [u32::MAX, 0, 1] {
            // SAFETY: its holder has finished with it, and it records no owner.
            unsafe { lock.unlock(&mut Caller::default()) };
            assert_eq!(entries.recv_timeout(TIMEOUT), Ok((ticket, ticket)));
        }
    }

    #[test]
    fn a_failed_try_lock_takes_no_ticket_across_the_wrap() {
        let lock = starting_at(u32::MAX);
        for next in [0, 1] {
            assert!(lock.try_lock());
            assert!(!lock.try_lock());
            // SAFETY: just acquired.
            unsafe { lock.unlock(&mut Caller::default()) };
            assert_eq!((lock.next.load(Relaxed), lock.serving.load(Relaxed)), (next, next));
        }
    }
}
