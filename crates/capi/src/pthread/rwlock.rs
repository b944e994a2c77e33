//! pthread's reader-writer lock. A process-shared one is libc's.

use core::sync::atomic::{AtomicI32, AtomicU32, Ordering::Relaxed};

use libc::{EAGAIN, EBUSY, EDEADLK, EINVAL, EPERM, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::sys::thread_id;
use rlock_core::{Deadline, Preference, ReadError, SlottedRwLock};
use rlock_record::format::{Access, Kind};
use rlock_record::{Identity, Recorder};

use crate::args::{self, Timeout, code};
use crate::hooks::{self, Hooks, Mode, Subject, sanitizers};
use crate::lock::{self, Lock};
use crate::pthread::attributes::{rlock_rwlockattr_getkind_np, rlock_rwlockattr_getpshared};
use crate::pthread::libc_calls::GLIBC;
use crate::types::*;

#[repr(transparent)]
pub struct RwLock {
    raw: SlottedRwLock<Extra>,
}

/// `writer` and `shared` are where glibc has them, as is the lock's `kind`.
///
/// They are relaxed: `init` writes the last two, and a thread that does not hold the lock can never
/// read its own id as the writer.
#[repr(C)]
struct Extra {
    writer: AtomicU32,
    shared: AtomicI32,
    identity: Identity,
}

fits!(RwLock, rlock_rwlock_t, libc::pthread_rwlock_t);
const _: () = assert!(core::mem::offset_of!(RwLock, raw.extra.shared) == 28);
const _: () = assert!(core::mem::offset_of!(RwLock, raw.kind) == 48);

impl RwLock {
    #[inline]
    fn is_libcs(&self) -> bool {
        self.raw.extra.shared.load(Relaxed) != 0
    }

    /// glibc's first word has three flags, and above them the count of readers. musl's is a count.
    fn is_free_in_libc(&self) -> bool {
        const WRITE_LOCKED: u32 = 2;
        // SAFETY: the lock starts with that word, which libc uses atomically.
        // Relaxed: a holder sees its own share in it.
        let word = unsafe { AtomicU32::from_ptr(self.pointer().cast()) }.load(Relaxed);
        if GLIBC { word >> 3 == 0 && word & WRITE_LOCKED == 0 } else { word == 0 }
    }

    fn prefers_writers(&self) -> bool {
        self.raw.kind.load(Relaxed) == RLOCK_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP
    }

    fn pointer(&self) -> *mut rlock_rwlock_t {
        core::ptr::from_ref(self).cast_mut().cast()
    }

    /// Inlined, so that `timeout` needs no place on the stack, which would prevent a tail call.
    #[inline(always)]
    fn lock_in_libc(&self, read: bool, timeout: Timeout) -> c_int {
        match timeout {
            Timeout::Try => self.try_in_libc(read),
            Timeout::Never => self.wait_in_libc(read),
            Timeout::Until(clock, deadline) => self.time_in_libc(read, clock, deadline),
        }
    }

    #[cold]
    #[inline(never)]
    fn try_in_libc(&self, read: bool) -> c_int {
        let lock = self.pointer();
        if read {
            in_libc!(pthread_rwlock_tryrdlock(lock: *mut rlock_rwlock_t))
        } else {
            in_libc!(pthread_rwlock_trywrlock(lock: *mut rlock_rwlock_t))
        }
    }

    #[cold]
    #[inline(never)]
    fn wait_in_libc(&self, read: bool) -> c_int {
        let lock = self.pointer();
        if read {
            in_libc!(pthread_rwlock_rdlock(lock: *mut rlock_rwlock_t))
        } else {
            in_libc!(pthread_rwlock_wrlock(lock: *mut rlock_rwlock_t))
        }
    }

    #[cold]
    #[inline(never)]
    fn time_in_libc(&self, read: bool, clock: clockid_t, deadline: *const timespec) -> c_int {
        let lock = self.pointer();
        // ThreadSanitizer knows only the timed calls, and Helgrind only those with a clock.
        let is_timed = clock == libc::CLOCK_REALTIME && sanitizers::is_tsan();
        if is_timed && read {
            in_libc!(pthread_rwlock_timedrdlock(
                lock: *mut rlock_rwlock_t, deadline: *const timespec
            ))
        } else if is_timed {
            in_libc!(pthread_rwlock_timedwrlock(
                lock: *mut rlock_rwlock_t, deadline: *const timespec
            ))
        } else if read {
            in_libc!(pthread_rwlock_clockrdlock(
                lock: *mut rlock_rwlock_t, clock: clockid_t, deadline: *const timespec
            ))
        } else {
            in_libc!(pthread_rwlock_clockwrlock(
                lock: *mut rlock_rwlock_t, clock: clockid_t, deadline: *const timespec
            ))
        }
    }

    #[inline(always)]
    fn take(&self, read: bool, timeout: Timeout) -> c_int {
        match timeout {
            _ if self.is_libcs() => self.lock_in_libc(read, timeout),
            // SAFETY: a C lock stays where it is while it is held.
            Timeout::Try if read => read_code(unsafe { self.raw.try_read() }, EBUSY),
            Timeout::Try => self.try_write(),
            Timeout::Never if read && self.raw.read_fast() => 0,
            Timeout::Never if read => self.read_contended(),
            Timeout::Never if self.raw.write_fast() => self.become_writer(),
            Timeout::Never => self.wait_forever(false),
            Timeout::Until(clock, time) => self.wait_until(read, clock, time),
        }
    }

    #[inline(always)]
    fn unlock(&self) -> c_int {
        if self.is_libcs() {
            let lock = self.pointer();
            return in_libc!(pthread_rwlock_unlock(lock: *mut rlock_rwlock_t));
        }
        // SAFETY: the C caller is done with its data.
        if unsafe { self.raw.unlock_fast() } { 0 } else { self.release_any() }
    }

    #[inline]
    fn try_write(&self) -> c_int {
        if self.raw.try_write() { self.become_writer() } else { EBUSY }
    }

    #[inline]
    fn become_writer(&self) -> c_int {
        self.raw.extra.writer.store(thread_id(), Relaxed);
        0
    }

    /// Out of line, like the next three, so that the fast path needs no stack frame.
    #[inline(never)]
    fn release_any(&self) -> c_int {
        // SAFETY: the C caller is done with its data.
        code(unsafe { self.raw.unlock(|| self.raw.extra.writer.store(0, Relaxed)) }, EPERM)
    }

    #[inline(never)]
    fn read_contended(&self) -> c_int {
        // SAFETY: a C lock stays where it is while it is held.
        if unsafe { self.raw.read_contended() } { 0 } else { self.wait_forever(true) }
    }

    #[inline(never)]
    fn wait_forever(&self, read: bool) -> c_int {
        self.wait(read, None)
    }

    #[inline(never)]
    fn wait_until(&self, read: bool, clock: clockid_t, time: *const timespec) -> c_int {
        // SAFETY: as `Timeout` promises.
        let deadline = check!(unsafe { checked(clock, time) });
        // Not `try_read` or `try_write`, which would overtake a starving waiter.
        // SAFETY: as in `read_contended`.
        if read && (self.raw.read_fast() || unsafe { self.raw.read_contended() }) {
            return 0;
        }
        if !read && self.raw.write_fast() {
            return self.become_writer();
        }
        self.wait(read, Some(deadline))
    }

    /// What follows a failed try.
    #[inline]
    fn wait(&self, read: bool, deadline: Option<Deadline>) -> c_int {
        if self.raw.extra.writer.load(Relaxed) == thread_id() {
            return EDEADLK;
        }
        if read {
            return read_code(self.raw.read_slow(deadline), ETIMEDOUT);
        }
        let preference =
            if self.prefers_writers() { Preference::Writers } else { Preference::Readers };
        if self.raw.write_slow(preference, deadline) { self.become_writer() } else { ETIMEDOUT }
    }
}

impl Subject for RwLock {
    fn divert(&self) -> bool {
        !self.is_libcs()
    }

    fn has_readers(&self) -> bool {
        !self.raw.is_write_locked()
    }

    #[inline(always)]
    fn register(&self, recorder: Recorder) -> Option<rlock_record::Lock<'_>> {
        if self.is_libcs() {
            return hooks::in_libc(self, Kind::RwLock, 0, recorder);
        }
        let Extra { writer, identity, .. } = &self.raw.extra;
        Some(rlock_record::Lock {
            owner: Some(writer),
            ..rlock_record::Lock::without_site(hooks::address(self), Kind::RwLock, identity)
        })
    }

    #[inline]
    fn shared_access(&self) -> Access {
        if self.prefers_writers() { Access::SharedBehindWriters } else { Access::Shared }
    }
}

impl Lock for RwLock {
    #[inline(always)]
    fn acquire<const ON: bool>(&self, mode: Mode, timeout: Timeout, hooks: Hooks<ON>) -> c_int {
        let (read, call) = (mode == Mode::Shared, &mut hooks.acquiring(self, mode, timeout));
        lock::try_then_wait(
            call,
            timeout,
            || self.take(read, Timeout::Try),
            #[inline(always)]
            || self.take(read, timeout),
        )
    }

    #[inline(always)]
    fn release<const ON: bool>(&self, hooks: Hooks<ON>) -> c_int {
        if ON && self.is_libcs() {
            hooks.check_unlock(self, || self.is_free_in_libc());
        }
        let call = hooks.releasing(self);
        let result = self.unlock();
        call.released();
        // Only the unlock can tell, since a reader may be in any CPU's slot.
        if result == EPERM {
            hooks.check_unlock(self, || true);
        }
        result
    }
}

/// # Safety
/// `time` is null or valid.
unsafe fn checked(clock: clockid_t, time: *const timespec) -> Result<Deadline, c_int> {
    // SAFETY: the caller's promise.
    args::clock(clock).and_then(|on| unsafe { args::deadline(on, time) })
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
        object!(lock, RwLock).raw.extra.shared.store(1, Relaxed);
        hooks::will_share(object!(lock, RwLock));
        return if error == 0 { lock::init(object!(lock, RwLock)) } else { error };
    }
    // SAFETY: the caller gives us the whole object.
    unsafe { lock.write_bytes(0, 1) };
    let this = object!(lock, RwLock);
    this.raw.kind.store(kind, Relaxed);
    lock::init(this)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_destroy(lock: *mut rlock_rwlock_t) -> c_int {
    let this = object!(lock, RwLock);
    if this.is_libcs() {
        lock::will_destroy(this, || !this.is_free_in_libc());
        return in_libc!(pthread_rwlock_destroy(lock: *mut rlock_rwlock_t));
    }
    lock::will_destroy(this, || this.raw.is_locked());
    hooks::destroyed(this);
    0
}

/// By default a reader passes waiting writers, so read locks can nest. EDEADLK for the writer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_rdlock(lock: *mut rlock_rwlock_t) -> c_int {
    lock::read(object!(lock, RwLock), Timeout::Never)
}

/// EBUSY where rlock_rwlock_rdlock would wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_tryrdlock(lock: *mut rlock_rwlock_t) -> c_int {
    lock::read(object!(lock, RwLock), Timeout::Try)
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
    check!(unsafe { checked(clock, deadline) });
    lock::read(object!(lock, RwLock), Timeout::Until(clock, deadline))
}

/// EDEADLK for the writer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_wrlock(lock: *mut rlock_rwlock_t) -> c_int {
    lock::lock(object!(lock, RwLock), Timeout::Never)
}

/// EBUSY if the lock is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_trywrlock(lock: *mut rlock_rwlock_t) -> c_int {
    lock::lock(object!(lock, RwLock), Timeout::Try)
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
    check!(unsafe { checked(clock, deadline) });
    lock::lock(object!(lock, RwLock), Timeout::Until(clock, deadline))
}

/// Releases the write lock, or one read lock. EPERM if the lock is free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_rwlock_unlock(lock: *mut rlock_rwlock_t) -> c_int {
    lock::unlock(object!(lock, RwLock))
}
