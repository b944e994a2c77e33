//! pthread's condition variable. The waits are in `cond_wait.rs`.
//!
//! A process-shared one is libc's, and perhaps initialised by another process. glibc's fields
//! differ between builds, so we rely on only one: it counts its waits in the first word. An object
//! is ours if it has our tag there or is all zero, and one that glibc shares or has waited on is
//! neither.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, fence};

use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, EINVAL, c_int, clockid_t};
use rlock_core::{Condvar, sys};
use rlock_interpose::claims_conds;

use crate::args;
use crate::hooks::sanitizers::{self, Order};
use crate::hooks::waits;
use crate::pthread::attributes::{rlock_condattr_getclock, rlock_condattr_getpshared};
use crate::pthread::libc_cond;
use crate::types::*;

/// glibc would take centuries to count to here. If it waits on a cond of ours, the low half changes.
const OURS: u64 = 0xc04d_77a0_6c6f_636b;
/// Added to the tag by `init`.
const MONOTONIC: u64 = 1 << 32;

#[repr(C)]
pub struct Cond {
    /// Relaxed throughout: it announces nothing but itself.
    tag: AtomicU64,
    pub raw: Condvar,
}

impl Cond {
    pub fn clock(&self) -> clockid_t {
        if self.tag.load(Relaxed) & MONOTONIC == 0 { CLOCK_REALTIME } else { CLOCK_MONOTONIC }
    }
}

fits!(Cond, rlock_cond_t, libc::pthread_cond_t);

/// The condition variable, unless it is libc's.
///
/// # Safety
/// `cond` is valid.
#[inline]
pub unsafe fn ours<'a>(cond: *mut rlock_cond_t) -> Option<&'a Cond> {
    // SAFETY: the caller's promise. Any bytes are valid for either type.
    let (this, words) = unsafe { (&*cond.cast::<Cond>(), &*cond.cast::<[AtomicU64; 6]>()) };
    if this.tag.load(Relaxed) & !MONOTONIC == OURS || claim_if_zero(words) {
        // Release: whoever sees what this thread goes on to write also sees the tag.
        fence(Release);
        return Some(this);
    }
    None
}

#[cold]
fn claim_if_zero(words: &[AtomicU64; 6]) -> bool {
    // Acquire: if a word is set because the object is ours, the tag is visible after it.
    if words.iter().all(|word| word.load(Acquire) == 0) && claims_conds() {
        _ = words[0].compare_exchange(0, OURS, Relaxed, Relaxed);
    }
    // Relaxed, here and above: ordered by those loads, and by the fence in `ours`.
    let tag = words[0].load(Relaxed) & !MONOTONIC;
    if tag != OURS && tag >> 32 == OURS >> 32 {
        sys::abort(
            "rlock: libc has waited on one of rlock's condition variables, and neither can wake \
             the other's waiters. See docs/reference/glibc.md.\n",
        );
    }
    tag == OURS
}

/// Initialises a condition variable. `attributes` may be NULL. Zeroed memory needs no call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_cond_init(
    cond: *mut rlock_cond_t,
    attributes: *const rlock_condattr_t,
) -> c_int {
    if cond.is_null() {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers.
    let get = |getter| unsafe { args::attribute(attributes, getter) };
    if get(rlock_condattr_getpshared) != RLOCK_PROCESS_PRIVATE || !claims_conds() {
        return in_libc!(pthread_cond_init(
            cond: *mut rlock_cond_t, attributes: *const rlock_condattr_t
        ));
    }
    let tag = OURS | if get(rlock_condattr_getclock) == CLOCK_MONOTONIC { MONOTONIC } else { 0 };
    // SAFETY: the caller gives us the whole object.
    unsafe {
        cond.write_bytes(0, 1);
        cond.cast::<Cond>().write(Cond { tag: tag.into(), raw: Condvar::new() });
    }
    0
}

/// Blocks until every wait has ended. It may follow a broadcast at once, and the memory may then be
/// freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_cond_destroy(cond: *mut rlock_cond_t) -> c_int {
    if cond.is_null() {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers.
    match unsafe { ours(cond) } {
        Some(Cond { raw, .. }) => {
            waits::destroy_cond(cond, || Some(raw.has_unsignalled_waiters()), || raw.retire());
            0
        }
        None => waits::destroy_cond(
            cond,
            || libc_cond::has_sleeper(cond).then_some(true),
            || in_libc!(pthread_cond_destroy(cond: *mut rlock_cond_t)),
        ),
    }
}

/// Wakes one waiter, if there is one: of the sleepers, the first by priority and then by arrival.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_cond_signal(cond: *mut rlock_cond_t) -> c_int {
    if cond.is_null() {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers.
    unsafe { signal(cond) }
}

/// # Safety
/// `cond` is valid.
#[inline(always)]
pub unsafe fn signal(cond: *mut rlock_cond_t) -> c_int {
    waits::will_wake(cond);
    sanitizers::call(cond, Order::None, move || {
        // SAFETY: the crate's rule for pointers.
        let Some(cond) = (unsafe { ours(cond) }) else {
            libc_cond::await_arrivals();
            return in_libc!(pthread_cond_signal(cond: *mut rlock_cond_t));
        };
        cond.raw.notify_one();
        0
    })
}

/// Wakes every waiter.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_cond_broadcast(cond: *mut rlock_cond_t) -> c_int {
    if cond.is_null() {
        return EINVAL;
    }
    waits::will_wake(cond);
    sanitizers::call(cond, Order::None, move || {
        // SAFETY: the crate's rule for pointers.
        let Some(cond) = (unsafe { ours(cond) }) else {
            libc_cond::await_arrivals();
            return in_libc!(pthread_cond_broadcast(cond: *mut rlock_cond_t));
        };
        cond.raw.notify_all();
        0
    })
}
