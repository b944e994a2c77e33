//! The steps of a cond wait. `c/cond_wait.c` owns the frame and runs them in order.

use core::mem::MaybeUninit;

use libc::{EINVAL, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::Clock;
use rlock_core::condvar::Waiter;
use rlock_core::sys::{ANY_CHANNEL, Call};
use rlock_record::format::Kind;
use rlock_record::{Caller, OtherWait, Outcome};

use crate::args::{self, code};
use crate::hooks::sanitizers;
use crate::hooks::waits;
use crate::pthread::mutex::Mutex;
use crate::types::{rlock_cond_t, rlock_mutex_t};

#[allow(dead_code, improper_ctypes)]
unsafe extern "C" {
    /// Releases the mutex, waits for a signal, and takes the mutex again. A cancellation point.
    /// EPERM as from an unlock; EOWNERDEAD or ENOTRECOVERABLE as from a lock.
    pub fn rlock_cond_wait(cond: *mut rlock_cond_t, mutex: *mut rlock_mutex_t) -> c_int;

    /// ETIMEDOUT, with the mutex held again, once the cond's clock reaches `deadline`.
    pub fn rlock_cond_timedwait(
        cond: *mut rlock_cond_t,
        mutex: *mut rlock_mutex_t,
        deadline: *const timespec,
    ) -> c_int;

    /// rlock_cond_timedwait on CLOCK_REALTIME or CLOCK_MONOTONIC.
    pub fn rlock_cond_clockwait(
        cond: *mut rlock_cond_t,
        mutex: *mut rlock_mutex_t,
        clock: clockid_t,
        deadline: *const timespec,
    ) -> c_int;
}

// As in the C file.
const UNTIMED: c_int = 0;
const TIMED: c_int = 1;
const BELONGS_TO_LIBC: c_int = -1;
const GOES_ON: c_int = -2;

/// One wait.
#[repr(C)]
struct Wait {
    /// The C frame writes this before the wait begins.
    caller: Caller,
    /// `destroy` keeps the cond alive until the wait ends.
    waiter: Waiter<'static>,
    mutex: *const Mutex,
    deadline: Option<(Clock, timespec)>,
    counted: bool,
    has_spun: bool,
    has_left: bool,
    recorded: Option<OtherWait>,
}

fits!(Wait, [libc::c_long; 28]);

impl Wait {
    fn relock(&mut self, outcome: Outcome) -> c_int {
        sanitizers::set_checking(&*self, true);
        if let Some(recorded) = self.recorded.take() {
            recorded.end(outcome);
        }
        // SAFETY: the mutex outlives the wait.
        unsafe { &*self.mutex }.relock(self.counted, self.caller)
    }
}

/// Checks the arguments, joins the waiters and releases the mutex.
/// cbindgen:ignore
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_wait_begin(
    wait: *mut MaybeUninit<Wait>,
    cond: *mut rlock_cond_t,
    mutex: *mut rlock_mutex_t,
    call: c_int,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let mutex = object!(mutex, Mutex);
    if cond.is_null() || (call != UNTIMED && deadline.is_null()) {
        return EINVAL;
    }
    sanitizers::set_checking(cond, false);
    // SAFETY: the crate's rule for pointers.
    let Some(ours) = (unsafe { crate::pthread::cond::ours(cond) }) else { return BELONGS_TO_LIBC };
    let deadline = if call == UNTIMED {
        None
    } else {
        let clock = if call == TIMED { ours.clock() } else { clock };
        let clock = check!(args::clock(clock));
        // SAFETY: the crate's rule for pointers.
        Some((clock, check!(unsafe { args::deadline(clock, deadline) }).to_timespec()))
    };
    let mut recorded = waits::begin(Kind::Cond, cond);
    sanitizers::set_checking(wait, false);
    // SAFETY: the C frame has written it.
    let caller = unsafe { wait.cast::<Caller>().read() };
    let waiter = ours.raw.join();
    let counted = check!(mutex.unlock_to_wait(caller).inspect_err(|_| {
        waiter.abandon();
        if let Some(recorded) = recorded.take() {
            recorded.end(Outcome::Refused);
        }
    }));
    if let Some(recorded) = &mut recorded {
        recorded.describe(deadline.is_some(), 0, caller);
        crate::hooks::will_retake(mutex);
    }
    let (has_spun, has_left) = (false, false);
    let begun = Wait { caller, waiter, mutex, deadline, counted, has_spun, has_left, recorded };
    // SAFETY: the C frame has room for it.
    unsafe { (*wait).write(begun) };
    0
}

/// Spins, the first time. Returns false if there is a signal to take; otherwise `call` is the sleep
/// to make. A signal handler may jump out of this at any instruction.
/// cbindgen:ignore
#[unsafe(no_mangle)]
extern "C" fn rlock_private_wait_next_sleep(wait: &mut Wait, call: &mut MaybeUninit<Call>) -> bool {
    if !core::mem::replace(&mut wait.has_spun, true) {
        wait.waiter.spin();
    }
    let Some((address, expected)) = wait.waiter.prepare_sleep() else { return false };
    let timeout = wait.deadline.as_ref().map(|(clock, time)| (*clock, time));
    call.write(Call::futex_wait(address, expected, ANY_CHANNEL, timeout));
    true
}

/// Takes the mutex again and returns the wait's result, unless another waiter took the signal.
/// cbindgen:ignore
#[unsafe(no_mangle)]
extern "C" fn rlock_private_wait_end(wait: &mut Wait, is_late: bool) -> c_int {
    let signalled = if is_late { wait.waiter.give_up() } else { wait.waiter.take_signal() };
    if !signalled && !is_late {
        return GOES_ON;
    }
    match wait.relock(if signalled { Outcome::Woken } else { Outcome::GaveUp }) {
        0 => code(signalled, ETIMEDOUT),
        error => error,
    }
}

/// For a cancellation or a `longjmp`. The code that runs next expects the mutex.
/// cbindgen:ignore
#[unsafe(no_mangle)]
extern "C" fn rlock_private_wait_abandon(wait: &mut Wait) {
    // A second jump, out of the wait for the mutex, runs this again.
    if !core::mem::replace(&mut wait.has_left, true) {
        wait.waiter.abandon();
    }
    wait.relock(Outcome::GaveUp);
}
