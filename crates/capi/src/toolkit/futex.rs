//! The futex, on a word of the caller's.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use libc::{EAGAIN, EINVAL, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::Deadline;
use rlock_core::toolkit::futex::{self, Wait};

use crate::args::{self, code};

fn is_usable(word: *const u32) -> bool {
    !word.is_null() && word.is_aligned()
}

/// # Safety
/// `word` is null, misaligned or valid.
unsafe fn wait(word: *const u32, expected: u32, deadline: Option<Deadline>) -> c_int {
    if !is_usable(word) {
        return EINVAL;
    }
    let word = object!(word, AtomicU32);
    match futex::wait(word, expected, deadline) {
        Wait::Woken => 0,
        Wait::TimedOut => ETIMEDOUT,
        // With the word unchanged, a signal came: a return without cause. Relaxed: only compared.
        Wait::Retry => code(word.load(Relaxed) == expected, EAGAIN),
    }
}

/// Sleeps until a thread of this process wakes `word`; EAGAIN unless it holds `expected`. It can
/// return 0 without cause, so call it in a loop. EINVAL for a misaligned word.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_wait(word: *const u32, expected: u32) -> c_int {
    // SAFETY: the crate's rule for pointers.
    unsafe { wait(word, expected, None) }
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_timedwait(
    word: *const u32,
    expected: u32,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_futex_clockwait(word, expected, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_futex_timedwait on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_futex_clockwait(
    word: *const u32,
    expected: u32,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let clock = check!(args::clock(clock));
    // SAFETY: the crate's rule for pointers.
    unsafe { wait(word, expected, Some(check!(args::deadline(clock, deadline)))) }
}

/// Wakes up to `count` threads, and returns how many; -EINVAL for a negative count, or a NULL or
/// misaligned word. The word is not read, so it may have been freed.
#[unsafe(no_mangle)]
pub extern "C" fn rlock_futex_wake(word: *const u32, count: c_int) -> c_int {
    match u32::try_from(count) {
        Ok(count) if is_usable(word) => futex::wake(word.cast(), count) as c_int,
        _ => -EINVAL,
    }
}

/// rlock_futex_wake for every thread that sleeps on `word`.
#[unsafe(no_mangle)]
pub extern "C" fn rlock_futex_wake_all(word: *const u32) -> c_int {
    rlock_futex_wake(word, c_int::MAX)
}
