//! The parker.

use libc::{c_int, clockid_t, timespec};
use rlock_core::toolkit::Parker;

use super::{put, wait_by};
use crate::hooks::sanitizers::{self, Order};

/// Where a thread sleeps until another of its process calls it. Zero bytes are a new one.
#[repr(C)]
pub struct rlock_parker_t {
    private_words: [u64; 4],
}

fits!(Parker, rlock_parker_t);

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_parker_init(parker: *mut rlock_parker_t) -> c_int {
    // SAFETY: the crate's rule for pointers.
    unsafe { put(parker, core::mem::zeroed()) }
}

/// Waits for an unpark, and consumes it. It never returns without one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_parker_park(parker: *mut rlock_parker_t) -> c_int {
    let parker = object!(parker, Parker);
    sanitizers::call(parker, Order::Acquire, move || {
        parker.park();
        0
    })
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`. A pending unpark is consumed even after that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_parker_timedpark(
    parker: *mut rlock_parker_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_parker_clockpark(parker, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_parker_timedpark on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_parker_clockpark(
    parker: *mut rlock_parker_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let parker = object!(parker, Parker);
    // SAFETY: the crate's rule for pointers.
    unsafe { wait_by(parker, clock, deadline, move |deadline| parker.park_until(deadline)) }
}

/// Ends a park, or else the next one. Several count as one. Safe in a signal handler.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_parker_unpark(parker: *mut rlock_parker_t) -> c_int {
    let parker = object!(parker, Parker);
    sanitizers::call(parker, Order::Release, move || {
        parker.unpark();
        0
    })
}
