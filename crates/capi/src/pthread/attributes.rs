//! Attribute objects. They are libc's own, so these calls only add a check for null.

use libc::{EINVAL, c_int, clockid_t};

use crate::types::*;

/// Passes the call to libc. The preload library leaves these names alone, so no look-up is needed.
macro_rules! forward {
    ($name:ident($($argument:ident: $type:ty),*) unless $is_null:expr) => {{
        #[allow(clashing_extern_declarations)]
        unsafe extern "C" {
            fn $name($(_: $type),*) -> c_int;
        }
        if $is_null {
            return EINVAL;
        }
        // SAFETY: the crate's rule for pointers; the twins have the same layout.
        unsafe { $name($($argument),*) }
    }};
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_init(attr: *mut rlock_mutexattr_t) -> c_int {
    forward!(pthread_mutexattr_init(attr: *mut rlock_mutexattr_t) unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_destroy(attr: *mut rlock_mutexattr_t) -> c_int {
    forward!(pthread_mutexattr_destroy(attr: *mut rlock_mutexattr_t) unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_gettype(
    attr: *const rlock_mutexattr_t,
    kind: *mut c_int,
) -> c_int {
    forward!(pthread_mutexattr_gettype(attr: *const rlock_mutexattr_t, kind: *mut c_int)
        unless attr.is_null() || kind.is_null())
}

/// RLOCK_MUTEX_NORMAL, _RECURSIVE, _ERRORCHECK or _ADAPTIVE_NP.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_settype(
    attr: *mut rlock_mutexattr_t,
    kind: c_int,
) -> c_int {
    forward!(pthread_mutexattr_settype(attr: *mut rlock_mutexattr_t, kind: c_int)
        unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_getpshared(
    attr: *const rlock_mutexattr_t,
    shared: *mut c_int,
) -> c_int {
    forward!(pthread_mutexattr_getpshared(attr: *const rlock_mutexattr_t, shared: *mut c_int)
        unless attr.is_null() || shared.is_null())
}

/// RLOCK_PROCESS_PRIVATE or RLOCK_PROCESS_SHARED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_setpshared(
    attr: *mut rlock_mutexattr_t,
    shared: c_int,
) -> c_int {
    forward!(pthread_mutexattr_setpshared(attr: *mut rlock_mutexattr_t, shared: c_int)
        unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_getrobust(
    attr: *const rlock_mutexattr_t,
    robust: *mut c_int,
) -> c_int {
    forward!(pthread_mutexattr_getrobust(attr: *const rlock_mutexattr_t, robust: *mut c_int)
        unless attr.is_null() || robust.is_null())
}

/// RLOCK_MUTEX_STALLED or RLOCK_MUTEX_ROBUST.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_setrobust(
    attr: *mut rlock_mutexattr_t,
    robust: c_int,
) -> c_int {
    forward!(pthread_mutexattr_setrobust(attr: *mut rlock_mutexattr_t, robust: c_int)
        unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_getprotocol(
    attr: *const rlock_mutexattr_t,
    protocol: *mut c_int,
) -> c_int {
    forward!(pthread_mutexattr_getprotocol(attr: *const rlock_mutexattr_t, protocol: *mut c_int)
        unless attr.is_null() || protocol.is_null())
}

/// RLOCK_PRIO_NONE, _INHERIT or _PROTECT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_setprotocol(
    attr: *mut rlock_mutexattr_t,
    protocol: c_int,
) -> c_int {
    forward!(pthread_mutexattr_setprotocol(attr: *mut rlock_mutexattr_t, protocol: c_int)
        unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_getprioceiling(
    attr: *const rlock_mutexattr_t,
    ceiling: *mut c_int,
) -> c_int {
    forward!(pthread_mutexattr_getprioceiling(attr: *const rlock_mutexattr_t, ceiling: *mut c_int)
        unless attr.is_null() || ceiling.is_null())
}

/// A SCHED_FIFO priority.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutexattr_setprioceiling(
    attr: *mut rlock_mutexattr_t,
    ceiling: c_int,
) -> c_int {
    forward!(pthread_mutexattr_setprioceiling(attr: *mut rlock_mutexattr_t, ceiling: c_int)
        unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_condattr_init(attr: *mut rlock_condattr_t) -> c_int {
    forward!(pthread_condattr_init(attr: *mut rlock_condattr_t) unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_condattr_destroy(attr: *mut rlock_condattr_t) -> c_int {
    forward!(pthread_condattr_destroy(attr: *mut rlock_condattr_t) unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_condattr_getclock(
    attr: *const rlock_condattr_t,
    clock: *mut clockid_t,
) -> c_int {
    forward!(pthread_condattr_getclock(attr: *const rlock_condattr_t, clock: *mut clockid_t)
        unless attr.is_null() || clock.is_null())
}

/// CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_condattr_setclock(
    attr: *mut rlock_condattr_t,
    clock: clockid_t,
) -> c_int {
    forward!(pthread_condattr_setclock(attr: *mut rlock_condattr_t, clock: clockid_t)
        unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_condattr_getpshared(
    attr: *const rlock_condattr_t,
    shared: *mut c_int,
) -> c_int {
    forward!(pthread_condattr_getpshared(attr: *const rlock_condattr_t, shared: *mut c_int)
        unless attr.is_null() || shared.is_null())
}

/// RLOCK_PROCESS_PRIVATE or RLOCK_PROCESS_SHARED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_condattr_setpshared(
    attr: *mut rlock_condattr_t,
    shared: c_int,
) -> c_int {
    forward!(pthread_condattr_setpshared(attr: *mut rlock_condattr_t, shared: c_int)
        unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlockattr_init(attr: *mut rlock_rwlockattr_t) -> c_int {
    forward!(pthread_rwlockattr_init(attr: *mut rlock_rwlockattr_t) unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlockattr_destroy(attr: *mut rlock_rwlockattr_t) -> c_int {
    forward!(pthread_rwlockattr_destroy(attr: *mut rlock_rwlockattr_t) unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlockattr_getkind_np(
    attr: *const rlock_rwlockattr_t,
    kind: *mut c_int,
) -> c_int {
    forward!(pthread_rwlockattr_getkind_np(attr: *const rlock_rwlockattr_t, kind: *mut c_int)
        unless attr.is_null() || kind.is_null())
}

/// One of RLOCK_RWLOCK_PREFER_*.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlockattr_setkind_np(
    attr: *mut rlock_rwlockattr_t,
    kind: c_int,
) -> c_int {
    forward!(pthread_rwlockattr_setkind_np(attr: *mut rlock_rwlockattr_t, kind: c_int)
        unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlockattr_getpshared(
    attr: *const rlock_rwlockattr_t,
    shared: *mut c_int,
) -> c_int {
    forward!(pthread_rwlockattr_getpshared(attr: *const rlock_rwlockattr_t, shared: *mut c_int)
        unless attr.is_null() || shared.is_null())
}

/// RLOCK_PROCESS_PRIVATE or RLOCK_PROCESS_SHARED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlockattr_setpshared(
    attr: *mut rlock_rwlockattr_t,
    shared: c_int,
) -> c_int {
    forward!(pthread_rwlockattr_setpshared(attr: *mut rlock_rwlockattr_t, shared: c_int)
        unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_barrierattr_init(attr: *mut rlock_barrierattr_t) -> c_int {
    forward!(pthread_barrierattr_init(attr: *mut rlock_barrierattr_t) unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_barrierattr_destroy(attr: *mut rlock_barrierattr_t) -> c_int {
    forward!(pthread_barrierattr_destroy(attr: *mut rlock_barrierattr_t) unless attr.is_null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_barrierattr_getpshared(
    attr: *const rlock_barrierattr_t,
    shared: *mut c_int,
) -> c_int {
    forward!(pthread_barrierattr_getpshared(attr: *const rlock_barrierattr_t, shared: *mut c_int)
        unless attr.is_null() || shared.is_null())
}

/// RLOCK_PROCESS_PRIVATE or RLOCK_PROCESS_SHARED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_barrierattr_setpshared(
    attr: *mut rlock_barrierattr_t,
    shared: c_int,
) -> c_int {
    forward!(pthread_barrierattr_setpshared(attr: *mut rlock_barrierattr_t, shared: c_int)
        unless attr.is_null())
}
