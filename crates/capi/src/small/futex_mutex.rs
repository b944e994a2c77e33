//! The core's mutex alone: no types, no owner.

use libc::{c_int, clockid_t, timespec};
use rlock_core::RawMutex;
use rlock_record::Recorder;
use rlock_record::format::Kind;

use crate::args::{self, Timeout};
use crate::hooks::{self, Hooks, Mode, Subject};
use crate::lock::{self, Lock};
use crate::pthread::mutex::lock_word;
use crate::types::rlock_futex_mutex_t;

#[repr(transparent)]
pub struct FutexMutex(RawMutex);

fits!(FutexMutex, rlock_futex_mutex_t, u64);

impl Subject for FutexMutex {
    /// The fast path cannot be enabled again, so a recording that will end leaves it alone.
    #[inline]
    fn holds_are_seen(recorder: Recorder) -> bool {
        !recorder.is_leased()
    }

    fn divert(&self) -> bool {
        self.0.parts().waiters.divert();
        true
    }

    #[inline]
    fn register(&self, recorder: Recorder) -> Option<rlock_record::Lock<'_>> {
        let lock = recorder.entry_at(hooks::address(self))?.lock(Kind::FutexMutex);
        if !self.0.parts().waiters.is_diverted() && Self::holds_are_seen(recorder) {
            lock.identity.reset();
            self.0.parts().waiters.divert();
        }
        Some(lock)
    }
}

impl Lock for FutexMutex {
    /// The fast path has been tried, or is disabled.
    #[inline(always)]
    fn acquire<const ON: bool>(&self, mode: Mode, timeout: Timeout, hooks: Hooks<ON>) -> c_int {
        let mut call = hooks.acquiring(self, mode, timeout);
        let result = lock_word(self.0.parts(), timeout, &mut call);
        call.acquired(result)
    }

    #[inline(always)]
    fn release<const ON: bool>(&self, hooks: Hooks<ON>) -> c_int {
        hooks.check_unlock(self, || !self.0.is_locked());
        let call = hooks.releasing(self);
        // SAFETY: the C caller is done with its data.
        unsafe { self.0.unlock() };
        call.released();
        0
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_lock(mutex: *mut rlock_futex_mutex_t) -> c_int {
    let this = object!(mutex, FutexMutex);
    if this.0.parts().lock_fast() { 0 } else { lock::lock(this, Timeout::Never) }
}

/// What the inline rlock_futex_mutex_lock calls when it cannot finish. Use that instead.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_lock_slow(mutex: *mut rlock_futex_mutex_t) -> c_int {
    lock::lock(object!(mutex, FutexMutex), Timeout::Never)
}

/// EBUSY if the mutex is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_trylock(mutex: *mut rlock_futex_mutex_t) -> c_int {
    lock::lock(object!(mutex, FutexMutex), Timeout::Try)
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`. A free mutex is taken whatever the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_timedlock(
    mutex: *mut rlock_futex_mutex_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_futex_mutex_clocklock(mutex, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_futex_mutex_timedlock on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_clocklock(
    mutex: *mut rlock_futex_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let this = object!(mutex, FutexMutex);
    check!(args::clock(clock));
    lock::lock(this, Timeout::Until(clock, deadline))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_unlock(mutex: *mut rlock_futex_mutex_t) -> c_int {
    lock::unlock(object!(mutex, FutexMutex))
}
