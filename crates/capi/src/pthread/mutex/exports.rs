//! The mutex's exported functions.

use core::sync::atomic::Ordering::Relaxed;

use libc::{EBUSY, EINVAL, c_int, clockid_t, timespec};
use rlock_core::mutex;
use rlock_core::sys::Address;

use super::{DESTROYED, LIBC_KINDS, Mutex, TYPE};
use crate::args::{self, Timeout};
use crate::pthread::libc_calls::GLIBC;
use crate::types::*;
use crate::{hooks, lock};

/// Initialises a mutex. `attributes` may be NULL. Zeroed memory needs no call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_init(
    mutex: *mut rlock_mutex_t,
    attributes: *const rlock_mutexattr_t,
) -> c_int {
    if mutex.is_null() {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers.
    let get = |getter| unsafe { args::attribute(attributes, getter) };
    let kind = get(crate::pthread::attributes::rlock_mutexattr_gettype);
    if kind & !TYPE != 0 {
        return EINVAL;
    }
    let is_shared =
        get(crate::pthread::attributes::rlock_mutexattr_getpshared) != RLOCK_PROCESS_PRIVATE;
    if is_shared
        || get(crate::pthread::attributes::rlock_mutexattr_getrobust) != RLOCK_MUTEX_STALLED
        || get(crate::pthread::attributes::rlock_mutexattr_getprotocol) != RLOCK_PRIO_NONE
    {
        let error = in_libc!(pthread_mutex_init(
            mutex: *mut rlock_mutex_t, attributes: *const rlock_mutexattr_t
        ));
        if error == 0 && !GLIBC {
            // musl leaves this word unused.
            object!(mutex, Mutex).kind.store(LIBC_KINDS, Relaxed);
        }
        if is_shared {
            hooks::will_share(object!(mutex, Mutex));
        }
        return if error == 0 { lock::init(object!(mutex, Mutex)) } else { error };
    }
    // SAFETY: the caller gives us the whole object.
    unsafe { mutex.write_bytes(0, 1) };
    let this = object!(mutex, Mutex);
    this.kind.store(kind, Relaxed);
    this.raw().waiters.open();
    lock::init(this)
}

/// EBUSY if the mutex is held, or released only by a cond wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_destroy(mutex: *mut rlock_mutex_t) -> c_int {
    let this = object!(mutex, Mutex);
    lock::will_destroy(this, || !this.is_free());
    if this.is_libcs() {
        return in_libc!(pthread_mutex_destroy(mutex: *mut rlock_mutex_t));
    }
    if this.raw().is_locked() || this.users.load(Relaxed) != 0 {
        return EBUSY;
    }
    hooks::destroyed(this);
    if GLIBC {
        // glibc's own mark, to which it answers every use with EINVAL.
        this.kind.store(DESTROYED, Relaxed);
    }
    0
}

/// EDEADLK if an error-checking mutex is locked again; EAGAIN if a recursive one's count
/// overflows; EOWNERDEAD (with the mutex held) or ENOTRECOVERABLE from a robust one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_lock(mutex: *mut rlock_mutex_t) -> c_int {
    object!(mutex, Mutex).lock()
}

/// What the inline rlock_mutex_lock calls when it cannot finish. Use that instead.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_lock_slow(mutex: *mut rlock_mutex_t) -> c_int {
    object!(mutex, Mutex).lock_slow()
}

/// What an inline unlock calls when a thread may be asleep. The mutex may be gone by then.
#[unsafe(no_mangle)]
pub extern "C" fn rlock_mutex_unlock_slow(mutex: *const libc::c_void) -> c_int {
    mutex::wake_one(Address(mutex.addr()));
    0
}

/// EBUSY if the mutex is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_trylock(mutex: *mut rlock_mutex_t) -> c_int {
    lock::lock(object!(mutex, Mutex), Timeout::Try)
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`. A free mutex is taken whatever the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_timedlock(
    mutex: *mut rlock_mutex_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_mutex_clocklock(mutex, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_mutex_timedlock on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_clocklock(
    mutex: *mut rlock_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let this = object!(mutex, Mutex);
    check!(args::clock(clock));
    lock::lock(this, Timeout::Until(clock, deadline))
}

/// EPERM if a recursive, error-checking or robust mutex is not this thread's. Any thread may
/// unlock a default mutex.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_unlock(mutex: *mut rlock_mutex_t) -> c_int {
    object!(mutex, Mutex).unlock()
}

/// After EOWNERDEAD, declares the protected data repaired. EINVAL at any other time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_consistent(mutex: *mut rlock_mutex_t) -> c_int {
    if !object!(mutex, Mutex).is_libcs() {
        return EINVAL;
    }
    in_libc!(pthread_mutex_consistent(mutex: *mut rlock_mutex_t))
}

/// EINVAL unless the mutex has the protocol RLOCK_PRIO_PROTECT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_getprioceiling(
    mutex: *const rlock_mutex_t,
    ceiling: *mut c_int,
) -> c_int {
    if !object!(mutex, Mutex).is_libcs() || ceiling.is_null() {
        return EINVAL;
    }
    in_libc!(pthread_mutex_getprioceiling(mutex: *const rlock_mutex_t, ceiling: *mut c_int))
}

/// EINVAL unless the mutex has the protocol RLOCK_PRIO_PROTECT. `previous` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_setprioceiling(
    mutex: *mut rlock_mutex_t,
    ceiling: c_int,
    previous: *mut c_int,
) -> c_int {
    if !object!(mutex, Mutex).is_libcs() {
        return EINVAL;
    }
    in_libc!(pthread_mutex_setprioceiling(
        mutex: *mut rlock_mutex_t, ceiling: c_int, previous: *mut c_int
    ))
}
