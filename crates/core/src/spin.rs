//! Two test-and-test-and-set locks that back off. Both work across processes.

use core::time::Duration;

use crate::policy::settings::{SPIN_BEFORE_NAPS, SPIN_BEFORE_YIELDS};
use crate::sys::atomic::AtomicI32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::{policy, sys};

const COUNTS_DOWN: bool = cfg!(all(target_arch = "x86_64", target_env = "gnu"));
const LIBCS_FREE: i32 = if COUNTS_DOWN { 1 } else { 0 };
/// musl's `trylock` returns the word itself.
const HELD: i32 = if COUNTS_DOWN { -1 } else { libc::EBUSY };

/// Zero is free. A waiter yields, and never sleeps.
pub type RawSpinLock = SpinWord<false>;
/// A `pthread_spinlock_t`, on which any call may be libc's own. For glibc on x86, zero is held. A
/// waiter naps, because a sandbox may not let it yield.
pub type PthreadSpinLock = SpinWord<true>;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct SpinWord<const IS_PTHREADS: bool>(AtomicI32);

impl RawSpinLock {
    sys::zeroed_new! {
        /// An unlocked spin lock.
    }
}

impl<const IS_PTHREADS: bool> SpinWord<IS_PTHREADS> {
    const FREE: i32 = if IS_PTHREADS { LIBCS_FREE } else { 0 };

    /// Release 0.1 stored a free `spin_lock_t` with libc's value.
    #[inline]
    fn is_free(word: i32) -> bool {
        word == Self::FREE || word == LIBCS_FREE
    }

    #[inline]
    pub fn lock(&self) {
        if !self.try_lock() {
            self.lock_slow();
        }
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        // Acquire: sees the last critical section.
        Self::is_free(self.0.swap(HELD, Acquire))
    }

    /// # Safety
    /// The holder must be done with the data that the lock protects.
    #[inline]
    pub unsafe fn unlock(&self) {
        // Release: publishes the critical section.
        self.0.store(Self::FREE, Release);
    }

    pub fn is_locked(&self) -> bool {
        // Relaxed: a snapshot that guards nothing.
        !Self::is_free(self.0.load(Relaxed))
    }

    #[cold]
    fn lock_slow(&self) {
        let spin = if IS_PTHREADS { SPIN_BEFORE_NAPS.get() } else { SPIN_BEFORE_YIELDS.get() };
        let look = || (!self.is_locked()).then(|| self.try_lock());
        if !policy::contend(spin, look) {
            while look() != Some(true) {
                // The kernel adds its timer slack, which is 50 µs unless the thread is real-time.
                if IS_PTHREADS { sys::nap(Duration::from_micros(20)) } else { sys::yield_now() }
            }
        }
    }
}
