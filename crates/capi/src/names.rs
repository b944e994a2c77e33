//! Names for locks, in the reports of `rlock run`.

use core::ffi::{CStr, c_char};

use libc::{EINVAL, c_int};

use crate::hooks::{self, Subject};
use crate::pthread::{mutex::Mutex, rwlock::RwLock, spin::Spin};
use crate::small::{futex_mutex::FutexMutex, spin::Small, ticket::Ticket};
use crate::types::*;

/// # Safety
/// `name` is null or a C string.
unsafe fn set_name(lock: &impl Subject, name: *const c_char) -> c_int {
    // SAFETY: the caller's promise.
    match (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) }.to_bytes()) {
        None | Some([]) => return EINVAL,
        Some(name) => hooks::named(lock, name),
    }
    0
}

/// Names a mutex in the reports of `rlock run --profile` and `--check`, and otherwise does nothing.
/// Call it after any init and before use. The first 120 bytes are copied. EINVAL if it is empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_setname(
    mutex: *mut rlock_mutex_t,
    name: *const c_char,
) -> c_int {
    let lock = object!(mutex, Mutex);
    // SAFETY: the crate's rule for pointers.
    unsafe { set_name(lock, name) }
}

/// See rlock_mutex_setname.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_setname(
    lock: *mut rlock_rwlock_t,
    name: *const c_char,
) -> c_int {
    let lock = object!(lock, RwLock);
    // SAFETY: the crate's rule for pointers.
    unsafe { set_name(lock, name) }
}

/// See rlock_mutex_setname.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_setname(
    lock: *mut rlock_spinlock_t,
    name: *const c_char,
) -> c_int {
    let lock = object!(lock, Spin);
    // SAFETY: the crate's rule for pointers.
    unsafe { set_name(lock, name) }
}

/// See rlock_mutex_setname.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_small_spin_setname(
    lock: *mut rlock_small_spin_t,
    name: *const c_char,
) -> c_int {
    let lock = object!(lock, Small);
    // SAFETY: the crate's rule for pointers.
    unsafe { set_name(lock, name) }
}

/// See rlock_mutex_setname.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_ticket_setname(
    lock: *mut rlock_ticket_lock_t,
    name: *const c_char,
) -> c_int {
    let lock = object!(lock, Ticket);
    // SAFETY: the crate's rule for pointers.
    unsafe { set_name(lock, name) }
}

/// See rlock_mutex_setname.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_setname(
    mutex: *mut rlock_futex_mutex_t,
    name: *const c_char,
) -> c_int {
    let lock = object!(mutex, FutexMutex);
    // SAFETY: the crate's rule for pointers.
    unsafe { set_name(lock, name) }
}
