//! The ticket lock.

use libc::{EBUSY, EPERM, c_int};
use rlock_core::RawTicketLock;
use rlock_record::format::Kind;
use rlock_record::{Identity, Lock, Recorder};

use crate::args::code;
use crate::observe::{self, Observed, Patience};
use crate::types::rlock_ticket_lock_t;

#[repr(C)]
pub struct Ticket {
    raw: RawTicketLock,
    identity: Identity,
}

fits!(Ticket, rlock_ticket_lock_t);

impl Observed for Ticket {
    #[inline]
    fn enrol(&self, _: Recorder) -> Option<Lock<'_>> {
        Some(observe::with_identity(self, Kind::Ticket, &self.identity))
    }

    /// No call has a deadline.
    #[inline(always)]
    fn take(&self, _: bool, patience: Patience) -> c_int {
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

/// EBUSY if the lock is held. A failure takes no place in the line.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_trylock(lock: *mut rlock_ticket_lock_t) -> c_int {
    observe::lock(object!(lock, Ticket), Patience::None)
}

/// EPERM if the lock is free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_unlock(lock: *mut rlock_ticket_lock_t) -> c_int {
    observe::unlock(object!(lock, Ticket))
}
