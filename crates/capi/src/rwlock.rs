//! pthread's reader-writer lock. A process-shared one is libc's.

use core::sync::atomic::{AtomicI32, AtomicU32, Ordering::Relaxed};

use libc::{EAGAIN, EBUSY, EDEADLK, EINVAL, EPERM, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::sys::thread_id;
use rlock_core::{Deadline, Preference, RawRwLock, ReadError};

use crate::args::{self, code};
use crate::attributes::{rlock_rwlockattr_getkind_np, rlock_rwlockattr_getpshared};
use crate::types::*;

/// `writer`, `shared` and `kind` are where glibc has them.
///
/// They are relaxed: `init` writes the last two, and a thread that does not hold the lock can never
/// read its own id as the writer.
#[repr(C)]
struct RwLock {
    raw: RawRwLock,
    spare: [AtomicU32; 2],
    writer: AtomicU32,
    shared: AtomicI32,
    /// For diagnostics.
    reserved: [AtomicU32; 4],
    kind: AtomicI32,
}

fits!(RwLock, rlock_rwlock_t, libc::pthread_rwlock_t);
const _: () = assert!(core::mem::offset_of!(RwLock, shared) == 28);
const _: () = assert!(core::mem::offset_of!(RwLock, kind) == 48);

/// The lock if it is ours; otherwise returns what libc's `$function` does.
macro_rules! ours {
    ($lock:ident, $function:ident $(, $argument:ident: $type:ty)*) => {{
        let this = object!($lock, RwLock);
        if this.shared.load(Relaxed) != 0 {
            return in_libc!($function($lock: *mut rlock_rwlock_t $(, $argument: $type)*));
        }
        this
    }};
}

impl RwLock {
    #[inline]
    fn read(&self, deadline: Option<Deadline>) -> c_int {
        if self.raw.read_fast() {
            return 0;
        }
        if self.writer.load(Relaxed) == thread_id() {
            return EDEADLK;
        }
        read_code(self.raw.read_slow(deadline), ETIMEDOUT)
    }

    #[inline]
    fn write(&self, deadline: Option<Deadline>) -> c_int {
        if !self.raw.write_fast() {
            if self.writer.load(Relaxed) == thread_id() {
                return EDEADLK;
            }
            let preference = match self.kind.load(Relaxed) {
                RLOCK_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP => Preference::Writers,
                _ => Preference::Readers,
            };
            if !self.raw.write_slow(preference, deadline) {
                return ETIMEDOUT;
            }
        }
        self.writer.store(thread_id(), Relaxed);
        0
    }
}

fn read_code(result: Result<(), ReadError>, busy: c_int) -> c_int {
    match result {
        Ok(()) => 0,
        Err(ReadError::Busy) => busy,
        Err(ReadError::TooManyReaders) => EAGAIN,
    }
}

/// Initialises a reader-writer lock. `attributes` may be NULL. Zeroed memory needs no call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_init(
    lock: *mut rlock_rwlock_t,
    attributes: *const rlock_rwlockattr_t,
) -> c_int {
    // SAFETY: the crate's rule for pointers.
    let get = |getter| unsafe { args::attribute(attributes, getter) };
    let kind = get(rlock_rwlockattr_getkind_np);
    if lock.is_null() || !(0..=RLOCK_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP).contains(&kind) {
        return EINVAL;
    }
    if get(rlock_rwlockattr_getpshared) != RLOCK_PROCESS_PRIVATE {
        let error = in_libc!(pthread_rwlock_init(
            lock: *mut rlock_rwlock_t, attributes: *const rlock_rwlockattr_t
        ));
        // glibc has set this already, and musl leaves the word unused.
        object!(lock, RwLock).shared.store(1, Relaxed);
        return error;
    }
    // SAFETY: the caller gives us the whole object.
    unsafe { lock.write_bytes(0, 1) };
    object!(lock, RwLock).kind.store(kind, Relaxed);
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_destroy(lock: *mut rlock_rwlock_t) -> c_int {
    ours!(lock, pthread_rwlock_destroy);
    0
}

/// By default a reader passes waiting writers, so read locks can nest. EDEADLK for the writer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_rdlock(lock: *mut rlock_rwlock_t) -> c_int {
    ours!(lock, pthread_rwlock_rdlock).read(None)
}

/// EBUSY where rlock_rwlock_rdlock would wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_tryrdlock(lock: *mut rlock_rwlock_t) -> c_int {
    read_code(ours!(lock, pthread_rwlock_tryrdlock).raw.try_read(), EBUSY)
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_timedrdlock(
    lock: *mut rlock_rwlock_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_rwlock_clockrdlock(lock, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_rwlock_timedrdlock on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_clockrdlock(
    lock: *mut rlock_rwlock_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the crate's rule for pointers.
    let until = check!(args::clock(clock).and_then(|on| unsafe { args::deadline(on, deadline) }));
    ours!(lock, pthread_rwlock_clockrdlock, clock: clockid_t, deadline: *const timespec)
        .read(Some(until))
}

/// EDEADLK for the writer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_wrlock(lock: *mut rlock_rwlock_t) -> c_int {
    ours!(lock, pthread_rwlock_wrlock).write(None)
}

/// EBUSY if the lock is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_trywrlock(lock: *mut rlock_rwlock_t) -> c_int {
    let this = ours!(lock, pthread_rwlock_trywrlock);
    if !this.raw.try_write() {
        return EBUSY;
    }
    this.writer.store(thread_id(), Relaxed);
    0
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_timedwrlock(
    lock: *mut rlock_rwlock_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_rwlock_clockwrlock(lock, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_rwlock_timedwrlock on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_clockwrlock(
    lock: *mut rlock_rwlock_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the crate's rule for pointers.
    let until = check!(args::clock(clock).and_then(|on| unsafe { args::deadline(on, deadline) }));
    ours!(lock, pthread_rwlock_clockwrlock, clock: clockid_t, deadline: *const timespec)
        .write(Some(until))
}

/// Releases the write lock, or one read lock. EPERM if the lock is free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_unlock(lock: *mut rlock_rwlock_t) -> c_int {
    let this = ours!(lock, pthread_rwlock_unlock);
    if this.raw.is_write_locked() {
        this.writer.store(0, Relaxed);
    }
    // SAFETY: the C caller is done with its data.
    code(unsafe { this.raw.unlock() }, EPERM)
}
