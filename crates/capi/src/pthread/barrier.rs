//! pthread's barrier. A process-shared one is libc's.

use core::num::NonZeroU32;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use libc::{EBUSY, EINVAL, c_int, c_uint};
use rlock_record::Outcome;
use rlock_record::format::Kind;

use crate::args::{self, code};
use crate::hooks::sanitizers::{self, Order};
use crate::hooks::waits;
use crate::pthread::attributes::rlock_barrierattr_getpshared;
use crate::types::*;

/// No barrier of glibc's starts so: its second word is a multiple of the count below 2^31. The
/// first is above 2^31 too, which sends glibc's own wait straight to a futex call that is refused.
const OURS: u64 = 0xd2b4_77a1_ec6f_636b;

#[repr(C)]
struct Barrier {
    /// Relaxed throughout: written once, by `init`.
    tag: AtomicU64,
    raw: rlock_core::Barrier,
}

fits!(Barrier, rlock_barrier_t, libc::pthread_barrier_t);

/// # Safety
/// `barrier` is valid.
unsafe fn ours<'a>(barrier: *mut rlock_barrier_t) -> Option<&'a rlock_core::Barrier> {
    let barrier = barrier.cast::<Barrier>();
    // SAFETY: the caller's promise; the tag vouches for the rest.
    unsafe { ((*barrier).tag.load(Relaxed) == OURS).then(|| &(*barrier).raw) }
}

/// EINVAL unless `count` is from 1 to INT_MAX - 1. `attributes` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_barrier_init(
    barrier: *mut rlock_barrier_t,
    attributes: *const rlock_barrierattr_t,
    count: c_uint,
) -> c_int {
    let threads = NonZeroU32::new(count).filter(|_| count < c_int::MAX as c_uint);
    let (Some(threads), false) = (threads, barrier.is_null()) else { return EINVAL };
    // SAFETY: the crate's rule for pointers.
    if unsafe { args::attribute(attributes, rlock_barrierattr_getpshared) } != RLOCK_PROCESS_PRIVATE
    {
        return in_libc!(pthread_barrier_init(
            barrier: *mut rlock_barrier_t, attributes: *const rlock_barrierattr_t, count: c_uint
        ));
    }
    let fresh = Barrier { tag: OURS.into(), raw: rlock_core::Barrier::new(threads) };
    // SAFETY: the caller gives us the whole object.
    unsafe { barrier.cast::<Barrier>().write(fresh) };
    0
}

/// EBUSY if threads are waiting. Otherwise waits for those of the last round to leave.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_barrier_destroy(barrier: *mut rlock_barrier_t) -> c_int {
    if barrier.is_null() {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers.
    match unsafe { ours(barrier) } {
        Some(barrier) => code(barrier.retire(), EBUSY),
        None => in_libc!(pthread_barrier_destroy(barrier: *mut rlock_barrier_t)),
    }
}

/// Returns RLOCK_BARRIER_SERIAL_THREAD in one thread of each round, and 0 in the others.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_barrier_wait(barrier: *mut rlock_barrier_t) -> c_int {
    if barrier.is_null() {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers.
    let wait = move || match unsafe { ours(barrier) } {
        Some(raw) => sanitizers::always(barrier, Order::Both, move || {
            code(!raw.wait_with(|| waits::will_wake(barrier)), RLOCK_BARRIER_SERIAL_THREAD)
        }),
        None => in_libc!(pthread_barrier_wait(barrier: *mut rlock_barrier_t)),
    };
    let outcome = |result| match result {
        RLOCK_BARRIER_SERIAL_THREAD => Outcome::Awaited,
        _ => waits::by_code(result),
    };
    waits::wait((Kind::Barrier, barrier), false, || false, wait, outcome)
}
