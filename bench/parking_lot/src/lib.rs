//! parking_lot behind a C ABI. `native/locks/parking_lot.h` declares these calls.

use parking_lot::{Condvar, Mutex, RwLock};
use std::mem::{MaybeUninit, forget};

// The C side reserves one word for each object.
const _: () = assert!(size_of::<Mutex<()>>() <= size_of::<usize>());
const _: () = assert!(size_of::<Condvar>() <= size_of::<usize>());
const _: () = assert!(size_of::<RwLock<()>>() <= size_of::<usize>());

#[unsafe(no_mangle)]
pub extern "C" fn pl_mutex_init(mutex: &mut MaybeUninit<Mutex<()>>) {
    mutex.write(Mutex::new(()));
}

#[unsafe(no_mangle)]
pub extern "C" fn pl_cond_init(cond: &mut MaybeUninit<Condvar>) {
    cond.write(Condvar::new());
}

#[unsafe(no_mangle)]
pub extern "C" fn pl_rwlock_init(rwlock: &mut MaybeUninit<RwLock<()>>) {
    rwlock.write(RwLock::new(()));
}

#[unsafe(no_mangle)]
pub extern "C" fn pl_mutex_lock(mutex: &Mutex<()>) {
    forget(mutex.lock());
}

/// # Safety
/// The caller holds `mutex`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pl_mutex_unlock(mutex: &Mutex<()>) {
    // SAFETY: the caller holds the mutex, and its guard was forgotten.
    unsafe { mutex.force_unlock() }
}

/// # Safety
/// The caller holds `mutex`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pl_cond_wait(cond: &Condvar, mutex: &Mutex<()>) {
    // SAFETY: the caller holds the mutex, and its guard was forgotten.
    let mut guard = unsafe { mutex.make_guard_unchecked() };
    cond.wait(&mut guard);
    forget(guard);
}

#[unsafe(no_mangle)]
pub extern "C" fn pl_cond_signal(cond: &Condvar) {
    cond.notify_one();
}

#[unsafe(no_mangle)]
pub extern "C" fn pl_cond_broadcast(cond: &Condvar) {
    cond.notify_all();
}

#[unsafe(no_mangle)]
pub extern "C" fn pl_read_lock(rwlock: &RwLock<()>) {
    forget(rwlock.read());
}

/// # Safety
/// The caller holds `rwlock` for reading.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pl_read_unlock(rwlock: &RwLock<()>) {
    // SAFETY: the caller holds a read lock, and its guard was forgotten.
    unsafe { rwlock.force_unlock_read() }
}

#[unsafe(no_mangle)]
pub extern "C" fn pl_write_lock(rwlock: &RwLock<()>) {
    forget(rwlock.write());
}

/// # Safety
/// The caller holds `rwlock` for writing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pl_write_unlock(rwlock: &RwLock<()>) {
    // SAFETY: the caller holds the write lock, and its guard was forgotten.
    unsafe { rwlock.force_unlock_write() }
}
