//! The tuned mutex with nothing around it.

use libc::{EBUSY, c_int, clockid_t, timespec};
use rlock_core::RawMutex;
use rlock_core::mutex::Parts;
use rlock_record::format::Kind;
use rlock_record::{Lock, Recorder};

use crate::args::{self, code};
use crate::observe::{self, Observed, Patience};
use crate::types::rlock_futex_mutex_t;

#[repr(transparent)]
pub struct FutexMutex(RawMutex);

fits!(FutexMutex, rlock_futex_mutex_t, u64);

impl FutexMutex {
    /// Out of line, so that the callers need no stack frame, which would prevent a tail call.
    #[inline(never)]
    fn wait_forever(&self) -> c_int {
        self.0.parts().lock_slow(None);
        0
    }
}

impl Observed for FutexMutex {
    /// A diversion cannot be undone.
    #[inline]
    fn holds_are_seen(recorder: Recorder) -> bool {
        !recorder.is_leased()
    }

    fn expose(&self) -> bool {
        self.0.parts().waiters.divert();
        true
    }

    #[inline]
    fn enrol(&self, recorder: Recorder) -> Option<Lock<'_>> {
        let lock = observe::by_address(self, Kind::FutexMutex, recorder)?;
        if !self.0.parts().waiters.is_diverted() && Self::holds_are_seen(recorder) {
            lock.identity.reset();
            self.0.parts().waiters.divert();
        }
        Some(lock)
    }

    #[inline(always)]
    fn take(&self, _: bool, patience: Patience) -> c_int {
        match patience {
            Patience::None => code(self.0.try_lock(), EBUSY),
            Patience::Forever => self.wait_forever(),
            // SAFETY: as `Patience` promises.
            Patience::Until(clock, time) => unsafe {
                crate::mutex::lock_by(self.0.parts(), clock, time)
            },
        }
    }

    #[inline]
    fn insist(&self, slow_path: impl FnOnce(Parts<'_>)) -> Option<c_int> {
        // The fast path has been tried, or is diverted.
        slow_path(self.0.parts());
        Some(0)
    }

    #[inline]
    fn release(&self) -> c_int {
        // SAFETY: the C caller is done with its data.
        unsafe { self.0.unlock() };
        0
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_lock(mutex: *mut rlock_futex_mutex_t) -> c_int {
    let this = object!(mutex, FutexMutex);
    if this.0.parts().lock_fast() { 0 } else { observe::lock(this, Patience::Forever) }
}

/// What the inline rlock_futex_mutex_lock calls when it cannot finish. Use that instead.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_lock_slow(mutex: *mut rlock_futex_mutex_t) -> c_int {
    observe::lock(object!(mutex, FutexMutex), Patience::Forever)
}

/// EBUSY if the mutex is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_trylock(mutex: *mut rlock_futex_mutex_t) -> c_int {
    observe::lock(object!(mutex, FutexMutex), Patience::None)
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
    observe::lock(this, Patience::Until(clock, deadline))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_mutex_unlock(mutex: *mut rlock_futex_mutex_t) -> c_int {
    observe::unlock(object!(mutex, FutexMutex))
}
