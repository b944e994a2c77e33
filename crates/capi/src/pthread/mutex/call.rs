//! The steps of `rlock_mutex_call`, whose entry is in `c/mutex_call.c`.

use libc::{EINVAL, c_int, c_void};
use rlock_core::combining::Section;
use rlock_record::Caller;

use super::Mutex;
use crate::hooks::{self, Mode};
use crate::types::rlock_mutex_t;

#[allow(dead_code)]
unsafe extern "C" {
    /// Returns 0 once `function(argument)` has run with the mutex held, perhaps on another thread
    /// that is inside this call, so that the guarded data stays in one cache. The function must
    /// return, must not use this mutex, and must not depend on its thread: thread-locals, or
    /// locks that the caller holds. It does get and set the caller's errno. On an error, as from
    /// rlock_mutex_lock, it has not run; after EOWNERDEAD the caller holds the mutex.
    pub fn rlock_mutex_call(
        mutex: *mut rlock_mutex_t,
        function: Option<unsafe extern "C" fn(argument: *mut c_void)>,
        argument: *mut c_void,
    ) -> c_int;
}

unsafe extern "C" {
    /// cbindgen:ignore
    fn rlock_private_run_function(function: *mut c_void, argument: *mut c_void);
}

/// cbindgen:ignore
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_mutex_call(
    mutex: *mut rlock_mutex_t,
    function: *mut c_void,
    argument: *mut c_void,
    caller: Caller,
) -> c_int {
    let mutex = object!(mutex, Mutex);
    if function.is_null() {
        return EINVAL;
    }
    // Under a tool nothing is combined, so that it sees each hold in the thread that asked for it.
    if let Some((raw, requests)) = mutex.combining().filter(|_| !hooks::is_on()) {
        let section = Section(rlock_private_run_function, [function, argument]);
        let holds = |holds| if holds { mutex.own() } else { mutex.disown() };
        // SAFETY: the program's promise about its function.
        unsafe { requests.call(raw, section, holds) };
        return 0;
    }
    let error = mutex.lock_from(Mode::Exclusive, caller);
    if error != 0 {
        return error;
    }
    // SAFETY: as above.
    unsafe { rlock_private_run_function(function, argument) };
    mutex.unlock_from(caller)
}
