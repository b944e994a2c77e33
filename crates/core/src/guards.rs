//! The safe Rust API: data behind guards, through `lock_api`.

use core::time::Duration;

use lock_api::GuardSend;

use crate::{Condvar, Deadline, Preference, RawMutex, RawRwLock, RawSpinLock, RawTicketLock};

pub type Mutex<T> = lock_api::Mutex<RawMutex, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, RawMutex, T>;
pub type SpinLock<T> = lock_api::Mutex<RawSpinLock, T>;
pub type TicketLock<T> = lock_api::Mutex<RawTicketLock, T>;
/// Prefers readers, so read locks can nest.
pub type RwLock<T> = lock_api::RwLock<RawRwLock, T>;

macro_rules! raw_mutex {
    ($($raw:ty),*) => {$(
        // SAFETY: one thread at a time holds the lock, and any thread may release it.
        unsafe impl lock_api::RawMutex for $raw {
            const INIT: Self = Self::new();
            type GuardMarker = GuardSend;

            #[inline]
            fn lock(&self) {
                self.lock();
            }

            #[inline]
            fn try_lock(&self) -> bool {
                self.try_lock()
            }

            #[inline]
            unsafe fn unlock(&self) {
                // SAFETY: the caller holds the lock.
                unsafe { self.unlock() };
            }

            fn is_locked(&self) -> bool {
                self.is_locked()
            }
        }
    )*};
}
raw_mutex!(RawMutex, RawSpinLock, RawTicketLock);

// SAFETY: these return true only with the lock held.
unsafe impl lock_api::RawMutexTimed for RawMutex {
    type Duration = Duration;
    type Instant = Deadline;

    fn try_lock_for(&self, timeout: Duration) -> bool {
        self.parts().lock_fast() || self.lock_until(Some(Deadline::after(timeout)))
    }

    fn try_lock_until(&self, deadline: Deadline) -> bool {
        self.lock_until(Some(deadline))
    }
}

// SAFETY: a writer excludes everyone else, and any thread may release.
unsafe impl lock_api::RawRwLock for RawRwLock {
    const INIT: Self = Self::new();
    type GuardMarker = GuardSend;

    #[inline]
    fn lock_shared(&self) {
        assert!(self.read_until(None).is_ok(), "too many read locks");
    }

    #[inline]
    fn try_lock_shared(&self) -> bool {
        self.try_read().is_ok()
    }

    #[inline]
    unsafe fn unlock_shared(&self) {
        // SAFETY: the caller holds a read lock.
        unsafe { self.unlock() };
    }

    #[inline]
    fn lock_exclusive(&self) {
        self.write_until(Preference::Readers, None);
    }

    #[inline]
    fn try_lock_exclusive(&self) -> bool {
        self.try_write()
    }

    #[inline]
    unsafe fn unlock_exclusive(&self) {
        // SAFETY: the caller holds the write lock.
        unsafe { self.unlock() };
    }

    fn is_locked(&self) -> bool {
        self.is_locked()
    }

    fn is_locked_exclusive(&self) -> bool {
        self.is_write_locked()
    }
}

// SAFETY: these return true only with the lock held.
unsafe impl lock_api::RawRwLockTimed for RawRwLock {
    type Duration = Duration;
    type Instant = Deadline;

    fn try_lock_shared_for(&self, timeout: Duration) -> bool {
        self.read_fast() || self.read_slow(Some(Deadline::after(timeout))).is_ok()
    }

    fn try_lock_shared_until(&self, deadline: Deadline) -> bool {
        self.read_until(Some(deadline)).is_ok()
    }

    fn try_lock_exclusive_for(&self, timeout: Duration) -> bool {
        self.write_fast() || self.write_slow(Preference::Readers, Some(Deadline::after(timeout)))
    }

    fn try_lock_exclusive_until(&self, deadline: Deadline) -> bool {
        self.write_until(Preference::Readers, Some(deadline))
    }
}

impl Condvar {
    /// Releases the mutex until a signal comes.
    pub fn wait<T: ?Sized>(&self, guard: &mut MutexGuard<'_, T>) {
        self.wait_until(guard, None);
    }

    /// Returns false if the deadline passed first. Either way the mutex is held again.
    pub fn wait_until<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        deadline: Option<Deadline>,
    ) -> bool {
        // SAFETY: the guard is borrowed, so its data is out of reach until the lock is back.
        let mutex = unsafe { MutexGuard::mutex(guard).raw() };
        // SAFETY: as above.
        let signalled = self.wait_with(|| unsafe { mutex.unlock() }, deadline);
        mutex.lock();
        signalled
    }
}
