//! The ticket lock. Its second word is reserved for diagnostics.

use libc::{EBUSY, EPERM, c_int};
use rlock_core::RawTicketLock;

use crate::args::code;
use crate::types::rlock_ticket_lock_t;

fits!(RawTicketLock, rlock_ticket_lock_t);

/// Waits for this thread's turn, asleep if it takes long.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_lock(lock: *mut rlock_ticket_lock_t) -> c_int {
    object!(lock, RawTicketLock).lock();
    0
}

/// EBUSY if the lock is held. A failure takes no place in the line.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_trylock(lock: *mut rlock_ticket_lock_t) -> c_int {
    code(object!(lock, RawTicketLock).try_lock(), EBUSY)
}

/// EPERM if the lock is free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_unlock(lock: *mut rlock_ticket_lock_t) -> c_int {
    let lock = object!(lock, RawTicketLock);
    if !lock.is_locked() {
        return EPERM;
    }
    // SAFETY: it is held, and the C caller is done with its data.
    unsafe { lock.unlock() };
    0
}
