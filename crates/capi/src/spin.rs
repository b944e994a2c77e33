//! The spin locks: the twin of pthread's, and the small one.

use libc::{EBUSY, c_int};
use rlock_core::SpinWord;
use rlock_record::format::Kind;
use rlock_record::{Lock, Recorder};

use crate::args::code;
use crate::observe::{self, Observed, Patience};
use crate::types::{rlock_small_spin_t, rlock_spinlock_t};

/// `IS_SEEN`: the call came by pthread's name, so its unlock is not inline.
#[repr(transparent)]
pub struct Spin<const IS_PTHREADS: bool = true, const IS_SEEN: bool = false>(SpinWord<IS_PTHREADS>);
pub type Small = Spin<false>;
type Seen = Spin<true, true>;

fits!(Spin, rlock_spinlock_t, libc::pthread_spinlock_t);
fits!(Small, rlock_small_spin_t);

impl<const IS_PTHREADS: bool, const IS_SEEN: bool> Observed for Spin<IS_PTHREADS, IS_SEEN> {
    /// The header locks and unlocks inline, and the word has no room for a mark that stops it.
    #[inline]
    fn holds_are_seen(_: Recorder) -> bool {
        IS_SEEN
    }

    #[inline]
    fn enrol(&self, recorder: Recorder) -> Option<Lock<'_>> {
        observe::by_address(self, Kind::Spin, recorder)
    }

    /// No call has a deadline.
    #[inline(always)]
    fn take(&self, _: bool, patience: Patience) -> c_int {
        if let Patience::None = patience {
            return code(self.0.try_lock(), EBUSY);
        }
        self.0.lock();
        0
    }

    #[inline]
    fn release(&self) -> c_int {
        // SAFETY: the C caller is done with its data.
        unsafe { self.0.unlock() };
        0
    }
}

/// Must come first, as with pthread: on x86, zero means held. Every spin lock works across processes,
/// so `shared` makes no difference.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_init(lock: *mut rlock_spinlock_t, shared: c_int) -> c_int {
    let this = object!(lock, Seen);
    this.release();
    if shared == crate::types::RLOCK_PROCESS_PRIVATE {
        return observe::init(this);
    }
    observe::init(this);
    observe::share(this);
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_destroy(lock: *mut rlock_spinlock_t) -> c_int {
    let this = object!(lock, Seen);
    observe::destroy(this, this.0.is_locked());
    crate::annotate::destroy(this);
    observe::destroyed(this);
    0
}

/// Backs off while the lock is held, and naps once that has taken 0.1 ms. It does not bound the wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_lock(lock: *mut rlock_spinlock_t) -> c_int {
    observe::lock(object!(lock, Spin), Patience::Forever)
}

/// EBUSY if the lock is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_trylock(lock: *mut rlock_spinlock_t) -> c_int {
    observe::lock(object!(lock, Spin), Patience::None)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_unlock(lock: *mut rlock_spinlock_t) -> c_int {
    observe::unlock(object!(lock, Seen))
}

/// What pthread_spin_lock becomes, preloaded or rebuilt. It is never inline, so the diagnostics see
/// its holds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_lock_compat(lock: *mut rlock_spinlock_t) -> c_int {
    observe::lock(object!(lock, Seen), Patience::Forever)
}

/// What pthread_spin_trylock becomes; see rlock_spin_lock_compat.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_trylock_compat(lock: *mut rlock_spinlock_t) -> c_int {
    observe::lock(object!(lock, Seen), Patience::None)
}

/// spin_lock. Backs off and yields while the lock is held. It never sleeps, and does not bound the wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_small_spin_lock(lock: *mut rlock_small_spin_t) -> c_int {
    observe::lock(object!(lock, Small), Patience::Forever)
}

/// EBUSY if the lock is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_small_spin_trylock(lock: *mut rlock_small_spin_t) -> c_int {
    observe::lock(object!(lock, Small), Patience::None)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_small_spin_unlock(lock: *mut rlock_small_spin_t) -> c_int {
    observe::unlock(object!(lock, Small))
}
