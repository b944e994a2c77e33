//! `spin_lock_t`: the code of pthread's spin lock, over a word in which zero means free.

use libc::c_int;

use crate::args::Timeout;
use crate::lock;
use crate::pthread::spin::Spin;
use crate::types::rlock_small_spin_t;

pub type Small = Spin<false>;

fits!(Small, rlock_small_spin_t);

/// spin_lock. Backs off and yields while the lock is held. It never sleeps, and does not bound the wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_small_spin_lock(lock: *mut rlock_small_spin_t) -> c_int {
    lock::lock(object!(lock, Small), Timeout::Never)
}

/// EBUSY if the lock is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_small_spin_trylock(lock: *mut rlock_small_spin_t) -> c_int {
    lock::lock(object!(lock, Small), Timeout::Try)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_small_spin_unlock(lock: *mut rlock_small_spin_t) -> c_int {
    lock::unlock(object!(lock, Small))
}
