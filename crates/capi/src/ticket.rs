//! The ticket lock.

use libc::{EBUSY, EPERM, c_int};
use rlock_core::RawTicketLock;
use rlock_record::format::Kind;
use rlock_record::{Lock, Recorder};

use crate::args::code;
use crate::observe::{self, Observed, Patience};
use crate::types::rlock_ticket_lock_t;

#[repr(C)]
pub struct Ticket {
    raw: RawTicketLock,
}

fits!(Ticket, rlock_ticket_lock_t);

impl Observed for Ticket {
    /// A diversion cannot be undone.
    #[inline]
    fn holds_are_seen(recorder: Recorder) -> bool {
        !recorder.is_leased()
    }

    fn expose(&self) -> bool {
        self.raw.divert();
        true
    }

    #[inline]
    fn enrol(&self, recorder: Recorder) -> Option<Lock<'_>> {
        let lock = observe::by_address(self, Kind::Ticket, recorder)?;
        if Self::holds_are_seen(recorder) && self.raw.divert() {
            lock.identity.reset();
        }
        Some(lock)
    }

    /// No call has a deadline.
    #[inline(always)]
    fn take(&self, _: bool, patience: Patience) -> c_int {
        self.raw.open();
        if let Patience::None = patience {
            return code(self.raw.try_lock(), EBUSY);
        }
        self.raw.lock();
        0
    }

    #[inline]
    fn release(&self) -> c_int {
        if !self.raw.is_locked() {
            return EPERM;
        }
        // SAFETY: it is held, and the C caller is done with its data.
        unsafe { self.raw.unlock() };
        0
    }
}

/// Waits for this thread's turn, asleep if it takes long.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_lock(lock: *mut rlock_ticket_lock_t) -> c_int {
    observe::lock(object!(lock, Ticket), Patience::Forever)
}

/// EBUSY if the lock is held, or is due to a waiter. A failure takes no place in the line.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_trylock(lock: *mut rlock_ticket_lock_t) -> c_int {
    observe::lock(object!(lock, Ticket), Patience::None)
}

/// EPERM if the lock is free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_unlock(lock: *mut rlock_ticket_lock_t) -> c_int {
    observe::unlock(object!(lock, Ticket))
}
