//! Two test-and-test-and-set locks that back off. Both work across processes.

use core::time::Duration;

use crate::sys::atomic::AtomicI32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::wait::settings::{SPIN_BEFORE_NAPS, SPIN_BEFORE_YIELDS, SPIN_LOCK_NAP};
use crate::{sys, wait};

/// On x86, glibc's spin lock is 1 when free, and locking decrements it.
const COUNTS_DOWN: bool = cfg!(all(target_arch = "x86_64", target_env = "gnu"));
const LIBC_FREE: i32 = if COUNTS_DOWN { 1 } else { 0 };
/// musl's `trylock` returns the word itself, so there a held lock must read as `EBUSY`.
const HELD: i32 = if COUNTS_DOWN { -1 } else { libc::EBUSY };
/// A second free value of a [`RawSpinLock`], which only the diagnostics store.
const MARKED: i32 = 1;

/// Zero is free. A waiter yields, and never sleeps.
pub type RawSpinLock = SpinWord<false>;
/// A `pthread_spinlock_t`, on which any call may be libc's own. For glibc on x86, zero is held. A
/// waiter naps, because a sandbox may not let it yield.
pub type PthreadSpinLock = SpinWord<true>;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct SpinWord<const IS_PTHREAD: bool>(AtomicI32);

impl RawSpinLock {
    sys::zeroed_new! {
        /// An unlocked spin lock.
    }

    /// Whether the word is zero, and so has no [`Self::mark`].
    #[doc(hidden)]
    #[inline]
    pub fn is_unmarked(&self) -> bool {
        // Relaxed: a hint.
        self.0.load(Relaxed) == 0
    }

    /// Tells this lock from a later one at its address, which will start as zero.
    #[doc(hidden)]
    pub fn mark(&self) {
        // Relaxed: the lock stays free, and an exchange keeps the last unlock's release.
        _ = self.0.compare_exchange(0, MARKED, Relaxed, Relaxed);
    }

    /// [`Self::unlock`] and [`Self::mark`] in one store.
    ///
    /// # Safety
    /// As for [`Self::unlock`].
    #[doc(hidden)]
    #[inline]
    pub unsafe fn unlock_marked(&self) {
        // Release: publishes the critical section.
        self.0.store(MARKED, Release);
    }
}

impl<const IS_PTHREAD: bool> SpinWord<IS_PTHREAD> {
    const FREE: i32 = if IS_PTHREAD { LIBC_FREE } else { 0 };

    #[inline]
    fn is_free(word: i32) -> bool {
        word == Self::FREE || (!IS_PTHREAD && word == MARKED)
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
        let spin = if IS_PTHREAD { SPIN_BEFORE_NAPS.get() } else { SPIN_BEFORE_YIELDS.get() };
        let attempt = || (!self.is_locked()).then(|| self.try_lock());
        if !wait::contend(spin, attempt) {
            while attempt() != Some(true) {
                if IS_PTHREAD {
                    sys::nap(Duration::from_nanos(SPIN_LOCK_NAP.get()))
                } else {
                    sys::yield_now()
                }
            }
        }
    }
}
