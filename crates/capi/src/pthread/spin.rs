//! pthread's spin lock.

use core::any::Any;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::{EBUSY, c_int};
use rlock_core::{RawSpinLock, SpinWord};
use rlock_record::Recorder;
use rlock_record::format::Kind;

use crate::args::{Timeout, code};
use crate::hooks::{self, Hooks, Mode, Subject};
use crate::lock::{self, Lock};
use crate::types::rlock_spinlock_t;

/// `rlock.h` locks and unlocks inline only at an address above this. It becomes 0 as the library
/// starts, unless a tool needs every call. So the comparison that catches NULL catches that too.
/// cbindgen:ignore
#[unsafe(export_name = "rlock_spin_limit")]
static INLINE_LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

pub fn enable_inline_paths() {
    // Relaxed: a call that still comes to the library is right too.
    INLINE_LIMIT.store(0, Relaxed);
}

/// `IS_SEEN`: the call came by pthread's name, so its unlock will not be inline.
#[repr(transparent)]
pub struct Spin<const IS_PTHREADS: bool = true, const IS_SEEN: bool = false>(SpinWord<IS_PTHREADS>);
pub type Seen = Spin<true, true>;

fits!(Spin, rlock_spinlock_t, libc::pthread_spinlock_t);

impl<const IS_PTHREADS: bool, const IS_SEEN: bool> Spin<IS_PTHREADS, IS_SEEN> {
    /// A `spin_lock_t` has no `init`, so the recorder tells a new one by a mark in its word.
    #[inline]
    fn markable(&self, recorder: Recorder) -> Option<&RawSpinLock> {
        (&self.0 as &dyn Any).downcast_ref().filter(|_| Self::holds_are_seen(recorder))
    }
}

impl<const IS_PTHREADS: bool, const IS_SEEN: bool> Subject for Spin<IS_PTHREADS, IS_SEEN> {
    /// A recording that starts later finds the inline paths in use.
    #[inline]
    fn holds_are_seen(recorder: Recorder) -> bool {
        IS_SEEN || !recorder.is_leased()
    }

    #[inline]
    fn register(&self, recorder: Recorder) -> Option<rlock_record::Lock<'_>> {
        let entry = recorder.shareable_entry_at(hooks::address(self))?;
        // Before the word, so that a lock which another thread has just registered is not reset.
        let was_used = entry.identity.is_registered();
        if let Some(word) = self.markable(recorder).filter(|word| word.is_unmarked()) {
            if was_used {
                entry.identity.reset();
            }
            word.mark();
        }
        Some(entry.lock(Kind::Spin))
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
        let recorder = if ON { Recorder::get() } else { None };
        // SAFETY: the C caller is done with its data.
        unsafe {
            match recorder.and_then(|recorder| self.markable(recorder)) {
                Some(word) => word.unlock_marked(),
                None => self.0.unlock(),
            }
        }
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
    if shared != crate::types::RLOCK_PROCESS_PRIVATE {
        hooks::will_share(this);
    }
    lock::init(this)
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
