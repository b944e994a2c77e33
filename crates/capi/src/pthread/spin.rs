//! pthread's spin lock.

use libc::{EBUSY, c_int};
use rlock_core::SpinWord;
use rlock_record::Recorder;
use rlock_record::format::Kind;

use crate::args::{Timeout, code};
use crate::hooks::{self, Hooks, Mode, Subject};
use crate::lock::{self, Lock};
use crate::types::rlock_spinlock_t;

/// `IS_SEEN`: the call came by pthread's name, so its unlock will not be inline.
#[repr(transparent)]
pub struct Spin<const IS_PTHREADS: bool = true, const IS_SEEN: bool = false>(SpinWord<IS_PTHREADS>);
pub type Seen = Spin<true, true>;

fits!(Spin, rlock_spinlock_t, libc::pthread_spinlock_t);

impl<const IS_PTHREADS: bool, const IS_SEEN: bool> Subject for Spin<IS_PTHREADS, IS_SEEN> {
    /// `rlock.h` locks and unlocks inline, and the word has no room for a flag that disables that.
    #[inline]
    fn holds_are_seen(_: Recorder) -> bool {
        IS_SEEN
    }

    #[inline]
    fn register(&self, recorder: Recorder) -> Option<rlock_record::Lock<'_>> {
        hooks::by_address(self, Kind::Spin, recorder)
    }
}

impl<const IS_PTHREADS: bool, const IS_SEEN: bool> Lock for Spin<IS_PTHREADS, IS_SEEN> {
    /// No call has a deadline.
    #[inline(always)]
    fn acquire<const ON: bool>(&self, mode: Mode, timeout: Timeout, hooks: Hooks<ON>) -> c_int {
        let mut call = hooks.acquiring(self, mode, timeout);
        if let Timeout::Try = timeout {
            return call.acquired(code(self.0.try_lock(), EBUSY));
        }
        if !(call.times_waits() && self.0.try_lock()) {
            call.before_wait();
            self.0.lock();
        }
        call.acquired(0)
    }

    #[inline(always)]
    fn release<const ON: bool>(&self, hooks: Hooks<ON>) -> c_int {
        let call = hooks.releasing(self);
        // SAFETY: the C caller is done with its data.
        unsafe { self.0.unlock() };
        call.released();
        0
    }
}

/// Must come first, as with pthread: on x86, zero means held. Every spin lock works across processes,
/// so `shared` makes no difference.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_init(lock: *mut rlock_spinlock_t, shared: c_int) -> c_int {
    let this = object!(lock, Seen);
    this.release(hooks::NO_HOOKS);
    if shared == crate::types::RLOCK_PROCESS_PRIVATE {
        return lock::init(this);
    }
    lock::init(this);
    hooks::shared(this);
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_destroy(lock: *mut rlock_spinlock_t) -> c_int {
    let this = object!(lock, Seen);
    lock::will_destroy(this, || this.0.is_locked());
    hooks::destroyed(this);
    0
}

/// Backs off while the lock is held, and naps once that has taken 0.1 ms. It does not bound the wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_lock(lock: *mut rlock_spinlock_t) -> c_int {
    lock::lock(object!(lock, Spin), Timeout::Never)
}

/// EBUSY if the lock is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_trylock(lock: *mut rlock_spinlock_t) -> c_int {
    lock::lock(object!(lock, Spin), Timeout::Try)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_spin_unlock(lock: *mut rlock_spinlock_t) -> c_int {
    lock::unlock(object!(lock, Seen))
}

/// pthread_spin_lock, when rlock serves it.
/// cbindgen:ignore
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_pthread_spin_lock(lock: *mut rlock_spinlock_t) -> c_int {
    lock::lock(object!(lock, Seen), Timeout::Never)
}

/// cbindgen:ignore
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_pthread_spin_trylock(lock: *mut rlock_spinlock_t) -> c_int {
    lock::lock(object!(lock, Seen), Timeout::Try)
}
