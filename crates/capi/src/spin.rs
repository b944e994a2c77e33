//! The spin lock, which is also the twin of pthread's.

use libc::{EBUSY, EINVAL, c_int};
use rlock_core::RawSpinLock;

use crate::args::code;
use crate::types::rlock_spinlock_t;

fits!(RawSpinLock, rlock_spinlock_t, libc::pthread_spinlock_t);

/// Every spin lock works across processes, so `shared` makes no difference.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_init(lock: *mut rlock_spinlock_t, shared: c_int) -> c_int {
    let _ = shared;
    // SAFETY: the same rules. An unlock writes the value that glibc also reads as free.
    unsafe { rlock_spin_unlock(lock) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_destroy(lock: *mut rlock_spinlock_t) -> c_int {
    code(!lock.is_null(), EINVAL)
}

/// Backs off and yields while the lock is held. It never sleeps, and does not bound the wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_lock(lock: *mut rlock_spinlock_t) -> c_int {
    object!(lock, RawSpinLock).lock();
    0
}

/// EBUSY if the lock is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_trylock(lock: *mut rlock_spinlock_t) -> c_int {
    code(object!(lock, RawSpinLock).try_lock(), EBUSY)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_unlock(lock: *mut rlock_spinlock_t) -> c_int {
    let lock = object!(lock, RawSpinLock);
    // SAFETY: the C caller is done with its data.
    unsafe { lock.unlock() };
    0
}

/// What pthread_spin_lock becomes, preloaded or rebuilt. It reads zero as libc does, which on x86
/// glibc is "held", so it needs an initialised lock and can share it with a process without rlock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_lock_compat(lock: *mut rlock_spinlock_t) -> c_int {
    object!(lock, RawSpinLock).lock_beside_glibc();
    0
}

/// What pthread_spin_trylock becomes; see rlock_spin_lock_compat.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_trylock_compat(lock: *mut rlock_spinlock_t) -> c_int {
    code(object!(lock, RawSpinLock).try_lock_beside_glibc(), EBUSY)
}
