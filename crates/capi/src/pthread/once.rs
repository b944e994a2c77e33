//! The steps of `rlock_once`, whose frame is in `c/once.c`.

use libc::c_int;
use rlock_core::RawOnce;
use rlock_record::Outcome;
use rlock_record::format::Kind;

use crate::hooks::sanitizers::{self, Order};
use crate::hooks::waits;
use crate::types::rlock_once_t;

fits!(RawOnce, rlock_once_t, libc::pthread_once_t);

#[allow(dead_code)]
unsafe extern "C" {
    /// Runs `routine` unless it has completed before. If it throws or is cancelled, the next
    /// call runs it again.
    pub fn rlock_once(once: *mut rlock_once_t, routine: Option<unsafe extern "C" fn()>) -> c_int;
}

/// cbindgen:ignore
#[unsafe(no_mangle)]
extern "C" fn rlock_private_once_begin(once: &RawOnce) -> bool {
    let begin = move || sanitizers::always(once, Order::Acquire, move || once.begin().into());
    let outcome = |runs| if runs != 0 { Outcome::Awaited } else { Outcome::Woken };
    // Under a race detector every call comes here, and next to none of them waits.
    if sanitizers::may_be_on() {
        return begin() != 0;
    }
    waits::wait((Kind::Once, once), false, || false, begin, outcome) != 0
}

/// cbindgen:ignore
#[unsafe(no_mangle)]
extern "C" fn rlock_private_once_end(once: &RawOnce, completed: bool) {
    sanitizers::call(once, Order::Release, move || {
        once.end(completed);
        0
    });
}
