//! The robust, priority and process-shared mutexes, which libc serves.

use core::sync::atomic::Ordering::Relaxed;

use libc::{EBUSY, ENOTRECOVERABLE, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::sys::thread_id;
use rlock_record::Caller;

use super::{DESTROYED, INHERITS, Mutex, PROTECTS, ROBUST};
use crate::args::Timeout;
use crate::hooks::{Hooks, Mode};
use crate::lock;
use crate::pthread::libc_calls::GLIBC;
use crate::types::rlock_mutex_t;

/// glibc's owner for a robust mutex between `EOWNERDEAD` and its repair.
const INCONSISTENT: u32 = i32::MAX as u32;

impl Mutex {
    /// Takes its arguments in registers, so that its callers can make tail calls.
    #[inline(never)]
    pub(super) extern "C" fn acquire_in_libc<const ON: bool>(
        &self,
        mode: Mode,
        timeout: Timeout,
        hooks: Hooks<ON>,
    ) -> c_int {
        hooks.check_use(self.described(), self.is_destroyed());
        let call = &mut hooks.acquiring(self, mode, timeout);
        lock::try_then_wait(call, timeout, || self.probe_in_libc(), || self.lock_in_libc(timeout))
    }

    fn is_destroyed(&self) -> bool {
        self.kind.load(Relaxed) == DESTROYED
    }

    /// A robust mutex whose holder has ended is free.
    pub(super) fn is_free_in_libc(&self) -> bool {
        // musl's lock word comes second. glibc's has any priority ceiling in its top 13 bits.
        let word = if GLIBC { &self.word } else { &self.count };
        let has_ceiling = GLIBC && self.kind.load(Relaxed) & PROTECTS != 0;
        word.load(Relaxed) & if has_ceiling { u32::MAX >> 13 } else { libc::FUTEX_TID_MASK } == 0
    }

    /// Tells the hooks of the unlock in a cond wait of libc's. Returns whether there will be one.
    pub fn libc_will_unlock(&self, caller: Caller) -> bool {
        let hooks = Hooks::<true>(caller);
        hooks.check_use(self.described(), self.is_destroyed());
        hooks.check_cond_wait(self, || self.is_free());
        let will_unlock = !self.is_refused_by_libc();
        if will_unlock {
            hooks.releasing(self).released();
        }
        will_unlock
    }

    /// That wait has ended with `result`.
    pub fn libc_has_relocked(&self, result: c_int, caller: Caller) {
        if result != ENOTRECOVERABLE {
            _ = Hooks::<true>(caller).acquiring(self, Mode::Retake, Timeout::Never).acquired(0);
        }
    }

    fn pointer(&self) -> *mut rlock_mutex_t {
        core::ptr::from_ref(self).cast_mut().cast()
    }

    fn lock_in_libc(&self, timeout: Timeout) -> c_int {
        let mutex = self.pointer();
        match timeout {
            Timeout::Try => in_libc!(pthread_mutex_trylock(mutex: *mut rlock_mutex_t)),
            Timeout::Never => in_libc!(pthread_mutex_lock(mutex: *mut rlock_mutex_t)),
            Timeout::Until(clock, deadline) => self.time_in_libc(clock, deadline),
        }
    }

    #[cold]
    #[inline(never)]
    fn time_in_libc(&self, clock: clockid_t, deadline: *const timespec) -> c_int {
        // glibc would read through a null deadline, and refuses this one if it has to wait.
        let invalid = timespec { tv_sec: 0, tv_nsec: -1 };
        let deadline = if deadline.is_null() { &raw const invalid } else { deadline };
        let mutex = self.pointer();
        // Older race detectors know only this one of the two calls.
        if clock == libc::CLOCK_REALTIME {
            return in_libc!(pthread_mutex_timedlock(
                mutex: *mut rlock_mutex_t, deadline: *const timespec
            ));
        }
        in_libc!(pthread_mutex_clocklock(
            mutex: *mut rlock_mutex_t, clock: clockid_t, deadline: *const timespec
        ))
    }

    /// Unlike a trylock, a time-out in the past leaves an unrecoverable mutex as it was.
    #[cold]
    fn probe_in_libc(&self) -> c_int {
        let past = timespec { tv_sec: 0, tv_nsec: 0 };
        match self.time_in_libc(libc::CLOCK_REALTIME, &past) {
            ETIMEDOUT => EBUSY,
            result => result,
        }
    }

    /// Whether glibc will answer this thread's unlock with `EPERM`.
    #[cold]
    fn is_refused_by_libc(&self) -> bool {
        let owner = self.owner.load(Relaxed);
        GLIBC
            && (self.knows_its_owner() || self.kind.load(Relaxed) & (ROBUST | INHERITS) != 0)
            && owner != thread_id()
            && owner != INCONSISTENT
    }

    #[cold]
    pub(super) fn release_in_libc<const ON: bool>(&self, hooks: Hooks<ON>) -> c_int {
        let mutex = self.pointer();
        hooks.check_use(self.described(), self.is_destroyed());
        hooks.check_unlock(self, || self.is_free());
        let call = (ON && !self.is_refused_by_libc()).then(|| hooks.releasing(self));
        let result = in_libc!(pthread_mutex_unlock(mutex: *mut rlock_mutex_t));
        if let Some(call) = call {
            call.released();
        }
        result
    }
}
