//! The steps of a cond wait. `c/cond_wait.c` owns the frame and runs them in order.

use core::mem::MaybeUninit;
use core::sync::atomic::Ordering::Relaxed;

use libc::{EINVAL, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::condvar::Waiter;
use rlock_core::sys::{ANY_CHANNEL, Call};
use rlock_core::{Clock, Condvar, Deadline};
use rlock_record::format::Kind;
use rlock_record::{Caller, OtherWait, Outcome};

use crate::annotate;
use crate::args::{self, code};
use crate::mutex::Mutex;
use crate::observe::waits;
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

/// One wait. The signaller writes to `waiter`, so this is only ever shared.
#[repr(C)]
struct Wait {
    /// The C frame writes this before the wait begins.
    caller: Caller,
    waiter: Waiter,
    cond: *const Condvar,
    mutex: *const Mutex,
    deadline: Option<(Clock, timespec)>,
    counted: core::cell::Cell<bool>,
    spin: core::cell::Cell<u64>,
    recorded: core::cell::Cell<Option<OtherWait>>,
}

fits!(Wait, [libc::c_long; 28]);

impl Wait {
    fn relock(&self, outcome: Outcome) -> c_int {
        annotate::set_checking(self, true);
        if let Some(recorded) = self.recorded.take() {
            recorded.end(outcome);
        }
        // SAFETY: the mutex outlives the wait.
        unsafe { &*self.mutex }.relock(self.counted.get(), self.caller)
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
    annotate::set_checking(cond, false);
    // SAFETY: the crate's rule for pointers.
    let Some(ours) = (unsafe { crate::cond::ours(cond) }) else { return BELONGS_TO_LIBC };
    let deadline = if call == UNTIMED {
        None
    } else {
        let clock = if call == TIMED { ours.clock.load(Relaxed) } else { clock };
        let clock = check!(args::clock(clock));
        // SAFETY: the crate's rule for pointers.
        Some((clock, check!(unsafe { args::deadline(clock, deadline) }).to_timespec()))
    };
    let (waiter, (counted, spin, recorded)) = (Waiter::default(), Default::default());
    let (mut begun, cond) = (waits::begin(Kind::Cond, cond), &ours.raw);
    annotate::set_checking(wait, false);
    // SAFETY: the C frame keeps `wait` in place until the wait is ended or cancelled.
    unsafe {
        let caller = wait.cast::<Caller>().read();
        let wait = &*(*wait).write(Wait {
            caller,
            waiter,
            cond,
            mutex,
            deadline,
            counted,
            spin,
            recorded,
        });
        wait.spin.set(cond.enqueue(&wait.waiter));
        wait.counted.set(check!(mutex.unlock_to_wait(caller).inspect_err(|_| {
            cond.cancel(&wait.waiter);
            if let Some(begun) = begun.take() {
                begun.end(Outcome::Refused);
            }
        })));
        if let Some(mut begun) = begun {
            begun.describe(deadline.is_some(), 0, caller);
            crate::observe::will_retake(mutex);
            wait.recorded.set(Some(begun));
        }
    }
    0
}

/// Spins and yields, the first time. Returns false once signalled; otherwise `call` is the sleep
/// to make.
/// cbindgen:ignore
#[unsafe(no_mangle)]
extern "C" fn rlock_private_wait_next_sleep(wait: &Wait, call: &mut MaybeUninit<Call>) -> bool {
    let deadline = |(clock, time): (_, timespec)| Deadline::at(clock, time.tv_sec, time.tv_nsec);
    if wait.waiter.spin(wait.spin.take()) || wait.waiter.give_way(wait.deadline.and_then(deadline))
    {
        return false;
    }
    let Some((address, expected)) = wait.waiter.prepare_sleep() else { return false };
    let timeout = wait.deadline.as_ref().map(|(clock, time)| (*clock, time));
    call.write(Call::futex_wait(address, expected, ANY_CHANNEL, timeout));
    true
}

/// cbindgen:ignore
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_wait_end(wait: &Wait, woken: bool) -> c_int {
    // SAFETY: the wait was begun, and `woken` is what its last step said.
    let signalled = unsafe { Condvar::finish(wait.cond, &wait.waiter, woken) };
    match wait.relock(if signalled { Outcome::Woken } else { Outcome::GaveUp }) {
        0 => code(signalled, ETIMEDOUT),
        error => error,
    }
}

/// The program's clean-up handlers run next, and expect the mutex.
/// cbindgen:ignore
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_wait_cancelled(wait: &Wait) {
    // SAFETY: the wait was begun, and not ended.
    unsafe { Condvar::abandon(wait.cond, &wait.waiter) };
    wait.relock(Outcome::GaveUp);
}
