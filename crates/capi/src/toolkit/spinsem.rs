//! The spin semaphore, with `sem_t`'s calls.

use libc::{EAGAIN, EINVAL, EOVERFLOW, c_int, c_uint, clockid_t, timespec};
use rlock_core::toolkit::SpinSemaphore;

use super::sem::RLOCK_SEM_VALUE_MAX;
use super::{put, wait_by};
use crate::args::code;
use crate::hooks::sanitizers::{self, Order};

/// A semaphore whose waiters never sleep. Zero bytes are one with no permits.
#[repr(C)]
pub struct rlock_spinsem_t {
    private_words: [u64; 2],
}

fits!(SpinSemaphore, rlock_spinsem_t);

/// It works across processes whatever `shared` is. EINVAL above RLOCK_SEM_VALUE_MAX.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spinsem_init(
    sem: *mut rlock_spinsem_t,
    shared: c_int,
    value: c_uint,
) -> c_int {
    let _ = shared;
    if value > RLOCK_SEM_VALUE_MAX as c_uint {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers.
    unsafe { put(sem.cast(), SpinSemaphore::new(value)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spinsem_destroy(sem: *mut rlock_spinsem_t) -> c_int {
    code(!sem.is_null(), EINVAL)
}

/// Backs off and yields until it has a permit. Not a cancellation point.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spinsem_wait(sem: *mut rlock_spinsem_t) -> c_int {
    let sem = object!(sem, SpinSemaphore);
    sanitizers::call(sem, Order::Acquire, move || {
        sem.acquire();
        0
    })
}

/// EAGAIN if there is no permit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spinsem_trywait(sem: *mut rlock_spinsem_t) -> c_int {
    let sem = object!(sem, SpinSemaphore);
    sanitizers::call(sem, Order::Acquire, move || code(sem.try_acquire(), EAGAIN))
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`. A free permit is taken even after that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spinsem_timedwait(
    sem: *mut rlock_spinsem_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_spinsem_clockwait(sem, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_spinsem_timedwait on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spinsem_clockwait(
    sem: *mut rlock_spinsem_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let sem = object!(sem, SpinSemaphore);
    // SAFETY: the crate's rule for pointers.
    unsafe { wait_by(sem, clock, deadline, move |deadline| sem.acquire_until(deadline)) }
}

/// EOVERFLOW if there are RLOCK_SEM_VALUE_MAX permits already. Safe in a signal handler.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spinsem_post(sem: *mut rlock_spinsem_t) -> c_int {
    let sem = object!(sem, SpinSemaphore);
    sanitizers::call(sem, Order::Release, move || {
        code(sem.release_bounded(1, RLOCK_SEM_VALUE_MAX as u32).is_ok(), EOVERFLOW)
    })
}

/// The number of permits, which is 0 while threads wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spinsem_getvalue(
    sem: *mut rlock_spinsem_t,
    value: *mut c_int,
) -> c_int {
    let permits = object!(sem, SpinSemaphore).permits();
    // SAFETY: the crate's rule for pointers.
    unsafe { put(value, permits as c_int) }
}
