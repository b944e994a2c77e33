//! The mutex's calls for `c/c11.c`, which supplies the caller.

use libc::{CLOCK_REALTIME, c_int, timespec};
use rlock_record::Caller;

use super::mutex::Mutex;
use crate::args::Timeout;
use crate::hooks::{self, Mode, NO_HOOKS};
use crate::lock::{self, Lock};
use crate::types::rlock_mutex_t;

#[inline(always)]
fn lock(mutex: &Mutex, timeout: Timeout, caller: Caller) -> c_int {
    if hooks::is_on() {
        return lock::acquire_with_hooks(mutex, Mode::Exclusive, timeout, caller);
    }
    mutex.acquire(Mode::Exclusive, timeout, NO_HOOKS)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_mutex_lock_from(
    mutex: *mut rlock_mutex_t,
    caller: Caller,
) -> c_int {
    object!(mutex, Mutex).lock_from(Mode::Exclusive, caller)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_mutex_trylock_from(
    mutex: *mut rlock_mutex_t,
    caller: Caller,
) -> c_int {
    lock(object!(mutex, Mutex), Timeout::Try, caller)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_mutex_timedlock_from(
    mutex: *mut rlock_mutex_t,
    deadline: *const timespec,
    caller: Caller,
) -> c_int {
    lock(object!(mutex, Mutex), Timeout::Until(CLOCK_REALTIME, deadline), caller)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_mutex_unlock_from(
    mutex: *mut rlock_mutex_t,
    caller: Caller,
) -> c_int {
    object!(mutex, Mutex).unlock_from(caller)
}
