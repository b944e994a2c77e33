//! The system's default mutex, as the baseline.
//!
//! Under the preload library, `pthread_mutex_lock` is rlock's. C11's `mtx_lock` is a thin wrapper
//! that reaches the same mutex from inside libc. rlock exports that name too, so it is looked up
//! in glibc's own library.

use core::cell::UnsafeCell;
use core::ffi::{CStr, c_int};

use libc::{PTHREAD_MUTEX_INITIALIZER, pthread_mutex_t};

use super::{Caller, Lock};

const THRD_SUCCESS: c_int = 0;

// In glibc and in musl, `mtx_t` is `pthread_mutex_t` under another name.
type Call = unsafe extern "C" fn(*mut pthread_mutex_t) -> c_int;

unsafe extern "C" {
    fn mtx_lock(mutex: *mut pthread_mutex_t) -> c_int;
    fn mtx_trylock(mutex: *mut pthread_mutex_t) -> c_int;
    fn mtx_unlock(mutex: *mut pthread_mutex_t) -> c_int;
}

/// glibc's function of this name. A static program finds none, and has nothing preloaded.
#[cfg(target_env = "gnu")]
fn in_libc(name: &CStr, linked: Call) -> Call {
    use core::ffi::{c_char, c_void};
    use core::mem::transmute;
    use core::ptr::NonNull;

    type Dlopen = unsafe extern "C" fn(*const c_char, c_int) -> *mut c_void;

    // SAFETY: the strings are terminated, and each function has the type that it is given.
    let find = || unsafe {
        // `dlopen` is not imported: rlock's routing takes that import as a sign that plug-ins may
        // be loaded, and a static link warns about it.
        let dlopen = libc::dlsym(libc::RTLD_DEFAULT, c"dlopen".as_ptr());
        let dlopen = transmute::<*mut c_void, Option<Dlopen>>(dlopen)?;
        // A look-up by this handle skips preloaded libraries. Since glibc 2.34 it ends in libc.
        let library = NonNull::new(dlopen(c"libpthread.so.0".as_ptr(), libc::RTLD_LAZY))?;
        transmute::<*mut c_void, Option<Call>>(libc::dlsym(library.as_ptr(), name.as_ptr()))
    };
    find().unwrap_or(linked)
}

#[cfg(not(target_env = "gnu"))]
fn in_libc(_: &CStr, linked: Call) -> Call {
    linked
}

pub struct Pthread {
    mutex: UnsafeCell<pthread_mutex_t>,
    lock: Call,
    try_lock: Call,
    unlock: Call,
}

// SAFETY: it is a mutex. A default one holds no pointers, so it may move while nobody waits.
unsafe impl Sync for Pthread {}

impl Default for Pthread {
    fn default() -> Self {
        Self {
            mutex: UnsafeCell::new(PTHREAD_MUTEX_INITIALIZER),
            lock: in_libc(c"mtx_lock", mtx_lock),
            try_lock: in_libc(c"mtx_trylock", mtx_trylock),
            unlock: in_libc(c"mtx_unlock", mtx_unlock),
        }
    }
}

impl Lock for Pthread {
    const NAME: &CStr = c"pthread";
    const SUMMARY: &CStr = c"the system's mutex, as the baseline";
    const COUNTED: bool = false;

    fn lock(&self, _: &mut Caller) {
        // SAFETY: the mutex is initialised. Locking a default one cannot fail.
        unsafe { (self.lock)(self.mutex.get()) };
    }

    fn try_lock(&self) -> bool {
        // SAFETY: the mutex is initialised.
        unsafe { (self.try_lock)(self.mutex.get()) == THRD_SUCCESS }
    }

    unsafe fn unlock(&self, _: &mut Caller) {
        // SAFETY: this thread holds it.
        unsafe { (self.unlock)(self.mutex.get()) };
    }
}
