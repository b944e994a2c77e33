//! Checks on arguments, and error codes for results.

use libc::{EINVAL, c_int, clockid_t, timespec};
use rlock_core::{Clock, Deadline};

/// Views a C object as the Rust type behind it, or returns `EINVAL` for a null pointer.
macro_rules! object {
    ($pointer:expr, $type:ty) => {{
        let pointer = $pointer.cast::<$type>();
        // SAFETY: the crate's rule for pointers; `fits!` checks the layouts.
        let object = unsafe { pointer.as_ref() };
        match object {
            Some(object) => object,
            None => return libc::EINVAL,
        }
    }};
}

/// Unwraps a `Result`, or returns its error code.
macro_rules! check {
    ($result:expr) => {
        match $result {
            Ok(value) => value,
            Err(code) => return code,
        }
    };
}

/// Checks that a Rust type fits in a C type, and that the C type is the size of its twin.
macro_rules! fits {
    ($rust:ty, $c:ty $(, $twin:ty)?) => {
        const _: () = {
            assert!(size_of::<$rust>() <= size_of::<$c>());
            assert!(align_of::<$rust>() <= align_of::<$c>());
            $(assert!(size_of::<$c>() == size_of::<$twin>());)?
        };
    };
}

/// How long a call waits for a lock.
/// cbindgen:ignore
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Timeout {
    /// Not at all, as in `trylock`.
    Try,
    Never,
    /// The clock is valid, and the deadline null or valid.
    Until(clockid_t, *const timespec),
}

impl Timeout {
    /// `EINVAL` for a deadline that is null or out of range.
    #[inline]
    pub fn deadline(self) -> Result<Option<Deadline>, c_int> {
        let Self::Until(id, time) = self else { return Ok(None) };
        // SAFETY: as `Until` promises.
        unsafe { deadline(clock(id)?, time) }.map(Some)
    }
}

/// 0 on success, else `error`.
#[inline]
pub fn code(succeeded: bool, error: c_int) -> c_int {
    if succeeded { 0 } else { error }
}

pub fn clock(id: clockid_t) -> Result<Clock, c_int> {
    match id {
        libc::CLOCK_REALTIME => Ok(Clock::Realtime),
        libc::CLOCK_MONOTONIC => Ok(Clock::Monotonic),
        _ => Err(EINVAL),
    }
}

/// # Safety
/// `time` is null or valid.
pub unsafe fn deadline(clock: Clock, time: *const timespec) -> Result<Deadline, c_int> {
    // SAFETY: the caller's promise.
    let time = unsafe { time.as_ref() }.ok_or(EINVAL)?;
    Deadline::at(clock, time.tv_sec, time.tv_nsec).ok_or(EINVAL)
}

/// Reads one field of an attribute object with libc's getter. Every default is 0.
///
/// # Safety
/// `attributes` is null or valid.
pub unsafe fn attribute<T>(
    attributes: *const T,
    get: unsafe extern "C" fn(*const T, *mut c_int) -> c_int,
) -> c_int {
    let mut value = 0;
    if !attributes.is_null() {
        // SAFETY: the caller's promise.
        unsafe { get(attributes, &mut value) };
    }
    value
}
