//! The wait group.

use libc::{EINVAL, EOVERFLOW, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::Deadline;
use rlock_core::toolkit::{CountError, WaitGroup};
use rlock_record::format::Kind;

use super::{put, wait_by};
use crate::args::code;
use crate::hooks::sanitizers::{self, Order};
use crate::hooks::waits;

/// A count of unfinished tasks, for the threads of one process. Zero bytes are a count of 0.
#[repr(C)]
pub struct rlock_waitgroup_t {
    private_words: [u64; 2],
}

fits!(WaitGroup, rlock_waitgroup_t);

/// Returns false at the deadline.
fn wait(group: &WaitGroup, deadline: Option<Deadline>) -> bool {
    let wait = || code(group.wait_until(deadline), ETIMEDOUT);
    let at_once = || group.try_wait();
    waits::wait((Kind::WaitGroup, group), deadline.is_some(), at_once, wait, waits::by_code) == 0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_waitgroup_init(group: *mut rlock_waitgroup_t) -> c_int {
    // SAFETY: the crate's rule for pointers.
    unsafe { put(group, core::mem::zeroed()) }
}

/// Changes the count; at 0 every waiter returns. EINVAL below 0 and EOVERFLOW above INT_MAX,
/// both with the count unchanged.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_waitgroup_add(group: *mut rlock_waitgroup_t, delta: c_int) -> c_int {
    let group = object!(group, WaitGroup);
    if delta < 0 {
        waits::will_wake(group);
    }
    sanitizers::call(group, Order::Release, move || match group.add(delta.into()) {
        Ok(()) => 0,
        Err(CountError::Negative) => EINVAL,
        Err(CountError::Overflow) => EOVERFLOW,
    })
}

/// Adds -1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_waitgroup_done(group: *mut rlock_waitgroup_t) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_waitgroup_add(group, -1) }
}

/// Returns once the count has been 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_waitgroup_wait(group: *mut rlock_waitgroup_t) -> c_int {
    let group = object!(group, WaitGroup);
    sanitizers::call(group, Order::Acquire, move || {
        wait(group, None);
        0
    })
}

/// ETIMEDOUT if CLOCK_REALTIME reaches `deadline` before the count reaches 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_waitgroup_timedwait(
    group: *mut rlock_waitgroup_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_waitgroup_clockwait(group, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_waitgroup_timedwait on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_waitgroup_clockwait(
    group: *mut rlock_waitgroup_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let group = object!(group, WaitGroup);
    // SAFETY: the crate's rule for pointers.
    unsafe { wait_by(group, clock, deadline, move |deadline| wait(group, deadline)) }
}
