//! The system's default mutex, as the baseline.
//!
//! Under the preload library, `pthread_mutex_lock` is rlock's. C11's `mtx_lock` is a thin wrapper
//! that reaches the same mutex from inside libc, where no preloaded library can take its place.

use core::cell::UnsafeCell;
use core::ffi::{CStr, c_int};

use libc::{PTHREAD_MUTEX_INITIALIZER, pthread_mutex_t};

use super::{Caller, Lock};

const THRD_SUCCESS: c_int = 0;

// In glibc and in musl, `mtx_t` is `pthread_mutex_t` under another name.
unsafe extern "C" {
    fn mtx_lock(mutex: *mut pthread_mutex_t) -> c_int;
    fn mtx_trylock(mutex: *mut pthread_mutex_t) -> c_int;
    fn mtx_unlock(mutex: *mut pthread_mutex_t) -> c_int;
}

pub struct Pthread(UnsafeCell<pthread_mutex_t>);

// SAFETY: it is a mutex. A default one holds no pointers, so it may move while nobody waits.
unsafe impl Sync for Pthread {}

impl Default for Pthread {
    fn default() -> Self {
        Self(UnsafeCell::new(PTHREAD_MUTEX_INITIALIZER))
    }
}

impl Lock for Pthread {
    const NAME: &CStr = c"pthread";
    const SUMMARY: &CStr = c"the system's mutex, as the baseline";
    const COUNTED: bool = false;

    fn lock(&self, _: &mut Caller) {
        // SAFETY: the mutex is initialised. Locking a default one cannot fail.
        unsafe { mtx_lock(self.0.get()) };
    }

    fn try_lock(&self) -> bool {
        // SAFETY: the mutex is initialised.
        unsafe { mtx_trylock(self.0.get()) == THRD_SUCCESS }
    }

    unsafe fn unlock(&self, _: &mut Caller) {
        // SAFETY: this thread holds it.
        unsafe { mtx_unlock(self.0.get()) };
    }
}
