//! Data behind a sound lock of the catalogue. `lock_api` does not fit: its `lock` cannot fail.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};

use super::{Algorithm, AnyLock, Caller, Refusal, Tuning};

/// ```
/// use rlock_core::classic::{Algorithm, Mutex, Tuning};
///
/// let mutex = |name| Mutex::new(Algorithm::find(name).unwrap(), Tuning::default(), 0);
/// let total = mutex("mcs").unwrap();
/// *total.lock().unwrap() += 1;
/// assert_eq!(total.into_inner(), 1);
/// assert!(mutex("flag").is_none());
/// ```
pub struct Mutex<T> {
    lock: AnyLock,
    value: UnsafeCell<T>,
}

// SAFETY: the lock is sound, so one thread at a time reaches the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// `None` if the algorithm is unsound.
    pub fn new(algorithm: &Algorithm, tuning: Tuning, value: T) -> Option<Self> {
        // The fields are public, but only the catalogue's own, immutable entries exist.
        algorithm.sound.then(|| Self { lock: algorithm.build(tuning), value: value.into() })
    }

    pub fn lock(&self) -> Result<MutexGuard<'_, T>, Refusal> {
        self.lock.lock(&mut Caller::default()).map(|()| MutexGuard(self, PhantomData))
    }

    /// `None` if the lock is held, or another thread is taking it.
    pub fn try_lock(&self) -> Result<Option<MutexGuard<'_, T>>, Refusal> {
        Ok(self.lock.try_lock()?.then(|| MutexGuard(self, PhantomData)))
    }

    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

/// Unlocks when dropped. It stays on its thread, as `peterson` and `sigmask` require.
#[must_use]
pub struct MutexGuard<'a, T>(&'a Mutex<T>, PhantomData<*mut T>);

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: this thread locked it, and the borrows of the value have ended.
        unsafe { self.0.lock.unlock(&mut Caller::default()) }
    }
}
