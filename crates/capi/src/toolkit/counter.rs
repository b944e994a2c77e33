//! The sharded counter.

use libc::c_int;
use rlock_core::toolkit::Counter;

use super::put;

/// A sum that threads add to without sharing a cache line. Zero bytes are a sum of 0. It wraps
/// around, orders no other memory, and works across processes.
#[repr(C)]
pub struct rlock_counter_t {
    private_words: [u64; 512],
}

fits!(Counter, rlock_counter_t);

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_counter_init(counter: *mut rlock_counter_t) -> c_int {
    // SAFETY: the crate's rule for pointers.
    unsafe { put(counter, core::mem::zeroed()) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_counter_add(counter: *mut rlock_counter_t, amount: i64) -> c_int {
    object!(counter, Counter).add(amount);
    0
}

/// Counts every add that happened before the call, and any of those that run beside it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_counter_sum(
    counter: *const rlock_counter_t,
    sum: *mut i64,
) -> c_int {
    let counter = object!(counter, Counter);
    // SAFETY: the crate's rule for pointers.
    unsafe { put(sum, counter.sum()) }
}

/// Moves the count to `sum`, which may be NULL. An add that runs beside it is moved or kept.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_counter_reset(
    counter: *mut rlock_counter_t,
    sum: *mut i64,
) -> c_int {
    let counter = object!(counter, Counter);
    // SAFETY: the crate's rule for pointers.
    unsafe { put(sum, counter.reset()) };
    0
}
