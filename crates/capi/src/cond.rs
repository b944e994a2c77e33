//! pthread's condition variable. The waits are in `cond_wait.rs`.
//!
//! A process-shared one is libc's, and perhaps initialised by another process. glibc's fields
//! differ between builds, so we never read them: an object is ours if it has our tag or is all
//! zero, and a shared one of glibc's is never all zero.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicU64, fence};

use libc::{EBUSY, EINVAL, c_int};
use rlock_core::Condvar;

use crate::annotate::{self, Order};
use crate::args::{self, code};
use crate::attributes::{rlock_condattr_getclock, rlock_condattr_getpshared};
use crate::observe::waits;
use crate::shared_cond;
use crate::types::*;

/// glibc counts waits in its first word, and would take centuries to get here.
const OURS: u64 = 0xc04d_77a1_6c6f_636b;

#[repr(C)]
pub struct Cond {
    tag: AtomicU64,
    pub raw: Condvar,
    /// Relaxed throughout: written once, by `init`.
    pub clock: AtomicI32,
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
    // Relaxed: the tag announces nothing but itself.
    if this.tag.load(Relaxed) == OURS || claim_if_zero(words) {
        // Release: whoever sees what this thread goes on to write also sees the tag.
        fence(Release);
        return Some(this);
    }
    None
}

/// False if new conds are to be libc's, for the sake of a library that wraps their calls.
/// cbindgen:ignore
#[inline]
fn claims_conds() -> bool {
    unsafe extern "C" {
        safe fn rlock_private_claims_conds() -> bool;
    }
    !cfg!(feature = "interposed") || rlock_private_claims_conds()
}

#[cold]
fn claim_if_zero(words: &[AtomicU64; 6]) -> bool {
    // Acquire: if a word is set because the object is ours, the tag is visible after it.
    if words.iter().all(|word| word.load(Acquire) == 0) && claims_conds() {
        words[0].store(OURS, Relaxed);
    }
    // Relaxed, here and above: ordered by those loads, and by the fence in `ours`.
    words[0].load(Relaxed) == OURS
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
    let clock = get(rlock_condattr_getclock).into();
    // SAFETY: the caller gives us the whole object.
    unsafe {
        cond.write_bytes(0, 1);
        cond.cast::<Cond>().write(Cond { tag: OURS.into(), raw: Condvar::new(), clock });
    }
    0
}

/// May follow a broadcast at once, and the memory may then be freed. EBUSY if a thread is blocked.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_cond_destroy(cond: *mut rlock_cond_t) -> c_int {
    if cond.is_null() {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers.
    match unsafe { ours(cond) } {
        Some(cond) => code(cond.raw.retire(), EBUSY),
        None => in_libc!(pthread_cond_destroy(cond: *mut rlock_cond_t)),
    }
}

/// Wakes the longest waiter, if there is one.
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
    annotate::call(cond, Order::None, move || {
        // SAFETY: the crate's rule for pointers.
        let Some(cond) = (unsafe { ours(cond) }) else {
            shared_cond::await_arrivals();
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
    annotate::call(cond, Order::None, move || {
        // SAFETY: the crate's rule for pointers.
        let Some(cond) = (unsafe { ours(cond) }) else {
            shared_cond::await_arrivals();
            return in_libc!(pthread_cond_broadcast(cond: *mut rlock_cond_t));
        };
        cond.raw.notify_all();
        0
    })
}
