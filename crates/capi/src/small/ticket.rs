//! The ticket lock.

use libc::{EBUSY, EPERM, c_int};
use rlock_core::RawTicketLock;
use rlock_record::Recorder;
use rlock_record::format::Kind;

use crate::args::{Timeout, code};
use crate::hooks::{self, Hooks, Mode, Subject};
use crate::lock::{self, Lock};
use crate::types::rlock_ticket_lock_t;

#[repr(C)]
pub struct Ticket {
    raw: RawTicketLock,
}

fits!(Ticket, rlock_ticket_lock_t);

impl Subject for Ticket {
    /// The fast path cannot be enabled again, so a recording that will end leaves it alone.
    #[inline]
    fn holds_are_seen(recorder: Recorder) -> bool {
        !recorder.is_leased()
    }

    fn divert(&self) -> bool {
        self.raw.divert();
        true
    }

    #[inline]
    fn register(&self, recorder: Recorder) -> Option<rlock_record::Lock<'_>> {
        let lock = recorder.entry_at(hooks::address(self))?.lock(Kind::Ticket);
        if Self::holds_are_seen(recorder) && self.raw.divert() {
            lock.identity.reset();
        }
        Some(lock)
    }
}

impl Lock for Ticket {
    /// No call has a deadline.
    #[inline(always)]
    fn acquire<const ON: bool>(&self, mode: Mode, timeout: Timeout, hooks: Hooks<ON>) -> c_int {
        let mut call = hooks.acquiring(self, mode, timeout);
        self.raw.open();
        if let Timeout::Try = timeout {
            return call.acquired(code(self.raw.try_lock(), EBUSY));
        }
        if !(call.times_waits() && self.raw.try_lock()) {
            call.before_wait();
            self.raw.lock();
        }
        call.acquired(0)
    }

    #[inline(always)]
    fn release<const ON: bool>(&self, hooks: Hooks<ON>) -> c_int {
        hooks.check_unlock(self, || !self.raw.is_locked());
        let call = hooks.releasing(self);
        let is_held = self.raw.is_locked();
        if is_held {
            // SAFETY: it is held, and the C caller is done with its data.
            unsafe { self.raw.unlock() };
        }
        call.released();
        code(is_held, EPERM)
    }
}

/// Waits for this thread's turn, asleep if it takes long.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_lock(lock: *mut rlock_ticket_lock_t) -> c_int {
    lock::lock(object!(lock, Ticket), Timeout::Never)
}

/// EBUSY if the lock is held, or is due to a waiter. A failure takes no place in the queue.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_trylock(lock: *mut rlock_ticket_lock_t) -> c_int {
    lock::lock(object!(lock, Ticket), Timeout::Try)
}

/// EPERM if the lock is free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_unlock(lock: *mut rlock_ticket_lock_t) -> c_int {
    lock::unlock(object!(lock, Ticket))
}
