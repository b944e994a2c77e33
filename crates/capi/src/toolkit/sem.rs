//! The semaphore, with `sem_t`'s calls.

use libc::{EAGAIN, EINVAL, EOVERFLOW, ETIMEDOUT, c_int, c_uint, clockid_t, timespec};
use rlock_core::Deadline;
use rlock_core::toolkit::Semaphore;
use rlock_record::format::Kind;

use super::{put, wait_by};
use crate::args::code;
use crate::hooks::sanitizers::{self, Order};
use crate::hooks::waits::{self, Posted};

/// The most permits that a semaphore or a spin semaphore holds.
pub const RLOCK_SEM_VALUE_MAX: c_int = 2147483647;

/// A semaphore with sem_t's calls, which return error codes. Zero bytes are one with no permits.
#[repr(C)]
pub struct rlock_sem_t {
    private_words: [u64; 4],
}

fits!(Semaphore, rlock_sem_t);

/// Returns false at the deadline.
#[inline]
fn acquire(sem: &Semaphore, deadline: Option<Deadline>) -> bool {
    let wait = || code(sem.acquire_until(deadline), ETIMEDOUT);
    let at_once = || sem.try_acquire();
    waits::wait((Kind::Semaphore, sem), deadline.is_some(), at_once, wait, waits::by_code) == 0
}

impl Posted for Semaphore {
    #[inline]
    fn post(&self) -> c_int {
        sanitizers::call(self, Order::Release, move || {
            code(self.release_bounded(1, RLOCK_SEM_VALUE_MAX as u64).is_ok(), EOVERFLOW)
        })
    }
}

/// With `shared` other than 0, it works across processes. EINVAL above RLOCK_SEM_VALUE_MAX.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_sem_init(
    sem: *mut rlock_sem_t,
    shared: c_int,
    value: c_uint,
) -> c_int {
    if value > RLOCK_SEM_VALUE_MAX as c_uint {
        return EINVAL;
    }
    let fresh = Semaphore::new(value.into());
    // SAFETY: the crate's rule for pointers.
    unsafe { put(sem.cast(), if shared == 0 { fresh } else { fresh.process_shared() }) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_sem_destroy(sem: *mut rlock_sem_t) -> c_int {
    code(!sem.is_null(), EINVAL)
}

/// Takes a permit. Unlike sem_wait, no wait here is a cancellation point or ends at a signal.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_sem_wait(sem: *mut rlock_sem_t) -> c_int {
    #[inline(never)]
    fn wait_slowly(sem: &Semaphore) -> c_int {
        sanitizers::call(sem, Order::Acquire, move || {
            acquire(sem, None);
            0
        })
    }
    let sem = object!(sem, Semaphore).upgraded();
    if !sanitizers::may_be_on() && sem.acquire_fast() { 0 } else { wait_slowly(sem) }
}

/// EAGAIN if there is no permit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_sem_trywait(sem: *mut rlock_sem_t) -> c_int {
    let sem = object!(sem, Semaphore).upgraded();
    sanitizers::call(sem, Order::Acquire, move || code(sem.try_acquire(), EAGAIN))
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`. A free permit is taken even after that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_sem_timedwait(
    sem: *mut rlock_sem_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_sem_clockwait(sem, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_sem_timedwait on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_sem_clockwait(
    sem: *mut rlock_sem_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let sem = object!(sem, Semaphore).upgraded();
    // SAFETY: the crate's rule for pointers.
    unsafe { wait_by(sem, clock, deadline, move |deadline| acquire(sem, deadline)) }
}

/// EOVERFLOW if there are RLOCK_SEM_VALUE_MAX permits already. Safe in a signal handler.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_sem_post(sem: *mut rlock_sem_t) -> c_int {
    waits::post(object!(sem, Semaphore).upgraded())
}

/// The number of permits, which is 0 while threads wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_sem_getvalue(sem: *mut rlock_sem_t, value: *mut c_int) -> c_int {
    let permits = object!(sem, Semaphore).upgraded().permits();
    // SAFETY: the crate's rule for pointers.
    unsafe { put(value, permits as c_int) }
}
