//! The steps of the preload library's `pthread_join`, whose frame is in `c/join.c`.

use core::mem::MaybeUninit;

use libc::{c_int, pthread_t};
use rlock_record::format::Kind;
use rlock_record::{Caller, OtherWait, Outcome};

use crate::hooks::waits;

type Join = MaybeUninit<OtherWait>;

fits!(Join, [libc::c_long; 10]);

/// As in the C file.
const CANCELLED: c_int = -1;

/// Returns false if the call is not recorded.
#[unsafe(no_mangle)]
extern "C" fn rlock_private_join_begin(join: &mut Join, thread: pthread_t, caller: Caller) -> bool {
    let Some(recorder) = waits::recorder().filter(|_| thread != 0) else { return false };
    let mut clock = 0;
    // SAFETY: the program is about to join this thread. The call fails if that has ended.
    if unsafe { libc::pthread_getcpuclockid(thread, &mut clock) } != 0 {
        return false;
    }
    // The kernel names a thread's CPU clock by its id, inverted, above three bits of type.
    let target = !(clock >> 3) as u32;
    join.write(recorder.will_wait(Kind::Join, 0)).describe(false, target, caller);
    true
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_join_end(join: &mut Join, result: c_int) {
    let outcome = match result {
        0 => Outcome::Woken,
        CANCELLED => Outcome::GaveUp,
        _ => Outcome::Refused,
    };
    // SAFETY: the wait was begun, and is ended once.
    unsafe { join.assume_init_read() }.end(outcome);
}
