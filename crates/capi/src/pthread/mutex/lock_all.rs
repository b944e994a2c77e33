//! Several mutexes at once.
//!
//! A thread blocks on one mutex while it holds none, and only tries the others. If one is busy it
//! lets go, and blocks on that one next. Unlike an order by address, this also holds against
//! threads that lock in an order of their own, and across processes that map at other addresses.

use libc::{EBUSY, EINVAL, EOWNERDEAD, c_int};

use super::exports::{rlock_mutex_lock, rlock_mutex_trylock, rlock_mutex_unlock};
use crate::types::rlock_mutex_t;

/// The most mutexes that one rlock_mutex_lock_all takes.
pub const RLOCK_LOCK_ALL_MAX: usize = 4096;

type List<'a> = &'a [*mut rlock_mutex_t];

/// # Safety
/// `mutexes` is null or has `count` entries.
unsafe fn list<'a>(mutexes: *const *mut rlock_mutex_t, count: usize) -> Result<List<'a>, c_int> {
    if count == 0 {
        return Ok(&[]);
    }
    if mutexes.is_null() || count > RLOCK_LOCK_ALL_MAX {
        return Err(EINVAL);
    }
    // SAFETY: the caller's promise.
    let list = unsafe { core::slice::from_raw_parts(mutexes, count) };
    if list.iter().any(|mutex| mutex.is_null()) { Err(EINVAL) } else { Ok(list) }
}

/// Each mutex once.
fn distinct(list: List<'_>) -> impl Iterator<Item = *mut rlock_mutex_t> {
    list.iter().enumerate().filter(|&(at, mutex)| !list[..at].contains(mutex)).map(|(_, &m)| m)
}

/// Locks `count` mutexes, in whatever order they are listed, without deadlock. One that is listed
/// twice is locked once. After EOWNERDEAD all are held; after any other error none is.
/// A dead owner's mutex cannot be put back, so the call then waits for the rest while holding it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_lock_all(
    mutexes: *const *mut rlock_mutex_t,
    count: usize,
) -> c_int {
    // SAFETY: the crate's rule for pointers.
    let list = check!(unsafe { list(mutexes, count) });
    let Some(&(mut first)) = list.first() else { return 0 };
    loop {
        let order = || core::iter::once(first).chain(distinct(list).filter(move |&m| m != first));
        let mut outcome = 0;
        let failure = order().enumerate().find_map(|(held, mutex)| {
            // Unlocking a dead owner's mutex would ruin it, so from then on there is no way back.
            let blocks = held == 0 || outcome == EOWNERDEAD;
            let take = if blocks { rlock_mutex_lock } else { rlock_mutex_trylock };
            // SAFETY: the crate's rule for pointers.
            match unsafe { take(mutex) } {
                0 => {}
                EOWNERDEAD => outcome = EOWNERDEAD,
                error => return Some((held, mutex, error)),
            }
            None
        });
        let Some((held, busy, error)) = failure else { return outcome };
        for mutex in order().take(held) {
            // SAFETY: locked above.
            unsafe { rlock_mutex_unlock(mutex) };
        }
        if error != EBUSY {
            return error;
        }
        first = busy;
    }
}

/// Unlocks what rlock_mutex_lock_all locked. Goes on after an error, and returns the first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_unlock_all(
    mutexes: *const *mut rlock_mutex_t,
    count: usize,
) -> c_int {
    // SAFETY: the crate's rule for pointers.
    let list = check!(unsafe { list(mutexes, count) });
    distinct(list).fold(0, |first_error, mutex| {
        // SAFETY: the crate's rule for pointers.
        let error = unsafe { rlock_mutex_unlock(mutex) };
        if first_error != 0 { first_error } else { error }
    })
}
