//! From an exported function to a lock: with hooks if a tool is listening, and otherwise without.
//!
//! The hooks want to know where the program made its call. So every step up to [`with_caller`] must
//! be a tail call. If one is not, a recorded stack only gains a frame of the library's.

use core::ffi::c_void;
use core::ptr;

use libc::{EBUSY, EDEADLK, c_int};
use rlock_record::Caller;

use crate::args::Timeout;
use crate::hooks::{self, Acquire, Hooks, Mode, NO_HOOKS, Subject};

/// A lock of the C interface. Both calls return an error code.
pub trait Lock: Subject {
    fn acquire<const ON: bool>(&self, mode: Mode, timeout: Timeout, hooks: Hooks<ON>) -> c_int;

    fn release<const ON: bool>(&self, hooks: Hooks<ON>) -> c_int;

    /// An exclusive lock call while a tool is listening. A lock may have a fast path for that.
    #[inline(always)]
    fn lock_for_tool(&self, _: Timeout, _: Caller, with_hooks: impl FnOnce() -> c_int) -> c_int {
        with_hooks()
    }
}

/// Runs `$body` with `$hooks` that know the program's return address.
macro_rules! with_caller {
    ($this:ident, $timeout:expr, |$given:pat_param, $hooks:ident| $body:expr) => {{
        extern "C" fn step<T: Lock>(lock: *const c_void, $given: Timeout, caller: Caller) -> c_int {
            // SAFETY: the reference below, passed on.
            let ($this, $hooks) = (unsafe { &*lock.cast::<T>() }, Hooks::<true>(caller));
            $body
        }
        // SAFETY: it calls `step` with these arguments.
        unsafe {
            hooks::waits::rlock_private_with_caller(
                ptr::from_ref($this).cast(),
                $timeout,
                step::<T>,
            )
        }
    }};
}

#[inline(always)]
pub fn lock<T: Lock>(this: &T, timeout: Timeout) -> c_int {
    match timeout {
        _ if !hooks::is_on() => this.acquire(Mode::Exclusive, timeout, NO_HOOKS),
        Timeout::Never => lock_with_hooks(this),
        _ => with_caller!(this, timeout, |timeout, hooks| {
            let in_full = || acquire_with_hooks(this, Mode::Exclusive, timeout, hooks.0);
            this.lock_for_tool(timeout, hooks.0, in_full)
        }),
    }
}

/// The usual call gets code of its own.
#[inline(always)]
pub fn lock_with_hooks<T: Lock>(this: &T) -> c_int {
    #[inline(never)]
    extern "C" fn in_full(this: &impl Lock, caller: Caller) -> c_int {
        this.acquire(Mode::Exclusive, Timeout::Never, Hooks::<true>(caller))
    }
    with_caller!(this, Timeout::Never, |_, hooks| {
        this.lock_for_tool(Timeout::Never, hooks.0, || in_full(this, hooks.0))
    })
}

#[inline(always)]
pub fn read<T: Lock>(this: &T, timeout: Timeout) -> c_int {
    if !hooks::is_on() {
        return this.acquire(Mode::Shared, timeout, NO_HOOKS);
    }
    with_caller!(this, timeout, |timeout, hooks| this.acquire(Mode::Shared, timeout, hooks))
}

#[inline(always)]
pub fn unlock<T: Lock>(this: &T) -> c_int {
    if !hooks::is_on() {
        return this.release(NO_HOOKS);
    }
    with_caller!(this, Timeout::Never, |_, hooks| this.release(hooks))
}

/// For a function that has found its caller already.
#[inline(never)]
pub extern "C" fn acquire_with_hooks(
    this: &impl Lock,
    mode: Mode,
    timeout: Timeout,
    caller: Caller,
) -> c_int {
    this.acquire(mode, timeout, Hooks::<true>(caller))
}

/// Ends a successful `init`, and returns 0.
#[inline(always)]
pub fn init<T: Lock>(this: &T) -> c_int {
    if !hooks::is_on() {
        return 0;
    }
    with_caller!(this, Timeout::Never, |_, hooks| {
        hooks.created(this);
        0
    })
}

/// Begins a `destroy`. Without a tool it reads nothing: programs destroy locks that they never
/// initialised, and glibc lets them.
#[inline(always)]
pub fn will_destroy<T: Lock>(this: &T, is_held: impl FnOnce() -> bool) {
    if hooks::is_on() && is_held() {
        with_caller!(this, Timeout::Never, |_, hooks| {
            hooks.destroying_held(this);
            0
        });
    }
}

/// For a lock whose `take` cannot say when it starts to wait. If waits are timed, `try_take` first
/// shows whether there will be one.
#[inline(always)]
pub fn try_then_wait<const ON: bool>(
    call: &mut Acquire<'_, ON>,
    timeout: Timeout,
    try_take: impl FnOnce() -> c_int,
    take: impl FnOnce() -> c_int,
) -> c_int {
    if call.times_waits() && !matches!(timeout, Timeout::Try) {
        match try_take() {
            EBUSY | EDEADLK => call.before_wait(),
            result => return call.acquired(result),
        }
    }
    call.acquired(take())
}
