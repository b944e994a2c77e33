//! The hooks of objects that have no holder, such as conds: a wait, and the call that ends one.

use core::ffi::c_void;
use core::ptr;

use libc::{ETIMEDOUT, c_int};
use rlock_record::format::{FRAMES, Kind};
use rlock_record::switch::is_on;
use rlock_record::{Caller, OtherWait, Outcome, Recorder};

use super::subject::address;
use crate::args::Timeout;

type Step = extern "C" fn(*const c_void, Timeout, Caller) -> c_int;

unsafe extern "C" {
    /// The place of this very call. The report leaves out the library's own frames.
    safe fn rlock_private_here() -> Caller;

    /// Calls `step` with its own arguments and return address; see `c/caller.c`.
    pub fn rlock_private_with_caller(object: *const c_void, timeout: Timeout, step: Step) -> c_int;
}

#[inline]
pub fn recorder() -> Option<Recorder> {
    if is_on() { Recorder::get() } else { None }
}

/// The first step of a wait that [`OtherWait`]'s own calls complete.
#[inline]
pub fn begin<T>(kind: Kind, object: *const T) -> Option<OtherWait> {
    Some(recorder()?.will_wait(kind, object.addr() as u64))
}

/// The outcome of a wait that returns an error code.
pub fn by_code(result: c_int) -> Outcome {
    match result {
        0 => Outcome::Woken,
        ETIMEDOUT => Outcome::GaveUp,
        _ => Outcome::Refused,
    }
}

/// Runs `wait`. The recorder first tries `at_once`, which is true if it has done the call's work.
#[inline(always)]
pub fn wait<T>(
    (kind, object): (Kind, *const T),
    has_time_out: bool,
    at_once: impl FnOnce() -> bool,
    wait: impl FnOnce() -> c_int,
    outcome: fn(c_int) -> Outcome,
) -> c_int {
    let Some(recorder) = recorder() else { return wait() };
    if at_once() {
        return 0;
    }
    let mut recorded = recorder.will_wait(kind, object.addr() as u64);
    recorded.describe(has_time_out, 0, rlock_private_here());
    let result = wait();
    recorded.end(outcome(result));
    result
}

/// Runs `retire`, which waits until a cond has no waiters. `is_awaited` is `None` if it cannot tell.
#[inline(always)]
pub fn destroy_cond<T, R>(
    cond: *const T,
    is_awaited: impl FnOnce() -> Option<bool>,
    retire: impl FnOnce() -> R,
) -> R {
    let Some(recorder) = recorder().filter(|it| it.checks()) else { return retire() };
    let (address, caller) = (cond.addr() as u64, rlock_private_here());
    match is_awaited() {
        Some(false) => return retire(),
        Some(true) => recorder.will_destroy_awaited(address, caller),
        None => {}
    }
    let mut recorded = recorder.will_wait(Kind::CondDestroy, address);
    recorded.describe(false, 0, caller);
    let result = retire();
    recorded.end(Outcome::Refused);
    result
}

/// Comes before a call that may wake the object's waiters.
#[inline(always)]
pub fn will_wake<T>(object: *const T) {
    #[inline(never)]
    fn record(address: u64) {
        if let Some(recorder) = Recorder::get().filter(|it| it.is_awaited(address)) {
            recorder.will_wake::<FRAMES>(address, rlock_private_here());
        }
    }
    if is_on() {
        record(object.addr() as u64);
    }
}

/// An object whose wake may come from a signal handler, where the unwinder must not run.
pub trait Posted: Sized {
    fn post(&self) -> c_int;
}

#[inline(never)]
pub fn post_from<T: Posted>(object: &T, caller: Caller) -> c_int {
    if let Some(recorder) = Recorder::get().filter(|it| it.is_awaited(address(object))) {
        recorder.will_wake::<1>(address(object), caller);
    }
    object.post()
}

/// Posts. Only the program's return address is recorded, so this must be a tail call.
#[inline(always)]
pub fn post<T: Posted>(object: &T) -> c_int {
    extern "C" fn step<T: Posted>(object: *const c_void, _: Timeout, caller: Caller) -> c_int {
        // SAFETY: the reference below, passed on.
        post_from(unsafe { &*object.cast::<T>() }, caller)
    }
    if !is_on() {
        return object.post();
    }
    // SAFETY: it calls `step` with these arguments.
    unsafe { rlock_private_with_caller(ptr::from_ref(object).cast(), Timeout::Never, step::<T>) }
}
