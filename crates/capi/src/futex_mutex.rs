//! The tuned mutex with nothing around it.

use libc::{EBUSY, c_int, clockid_t, timespec};
use rlock_core::RawMutex;

use crate::args::{self, code};
use crate::types::rlock_futex_mutex_t;

fits!(RawMutex, rlock_futex_mutex_t, u64);

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_lock(mutex: *mut rlock_futex_mutex_t) -> c_int {
    object!(mutex, RawMutex).lock();
    0
}

/// What the inline rlock_futex_mutex_lock calls when it cannot finish. Use that instead.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_lock_slow(mutex: *mut rlock_futex_mutex_t) -> c_int {
    object!(mutex, RawMutex).lock_slow(None);
    0
}

/// EBUSY if the mutex is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_trylock(mutex: *mut rlock_futex_mutex_t) -> c_int {
    code(object!(mutex, RawMutex).try_lock(), EBUSY)
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`. A free mutex is taken whatever the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_timedlock(
    mutex: *mut rlock_futex_mutex_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_futex_mutex_clocklock(mutex, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_futex_mutex_timedlock on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_clocklock(
    mutex: *mut rlock_futex_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let (mutex, clock) = (object!(mutex, RawMutex), check!(args::clock(clock)));
    // SAFETY: the crate's rule for pointers.
    unsafe { crate::mutex::lock_by(mutex, clock, deadline) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_unlock(mutex: *mut rlock_futex_mutex_t) -> c_int {
    let mutex = object!(mutex, RawMutex);
    // SAFETY: the C caller is done with its data.
    unsafe { mutex.unlock() };
    0
}
