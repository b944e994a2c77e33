//! Any lock of the catalogue, by name.

use core::ffi::CStr;
use core::ptr::{null, null_mut};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;

use libc::{EAGAIN, EBUSY, EDEADLK, EPERM, c_char, c_int};
use rlock_core::classic::{ALGORITHMS, Algorithm, AnyLock, Caller, Tuning};
use rlock_core::sys::thread_id;
use rlock_record::format::Kind;
use rlock_record::{Identity, Recorder};

use crate::args::{Timeout, code};
use crate::hooks::sanitizers::{self, Hold};
use crate::hooks::{self, Hooks, Mode, Subject};
use crate::lock::{self, Lock};

/// A lock of the catalogue, for study and comparison. It belongs to the thread that locked it.
pub struct rlock_any_t {
    lock: AnyLock,
    /// False for `flag`, which can have two holders.
    tracks_holder: bool,
    /// The holder's thread id, or 0. Relaxed: a thread acts only on finding its own id here.
    holder: AtomicU32,
    identity: Identity,
}

fits!(rlock_any_t, [libc::max_align_t; 16]);

impl rlock_any_t {
    fn is_mine(&self) -> bool {
        self.holder.load(Relaxed) == thread_id()
    }

    fn set_holder(&self, thread: u32) {
        if self.tracks_holder {
            self.holder.store(thread, Relaxed);
        }
    }

    /// The name by which a race detector knows the lock, since `lock` may be one that it knows
    /// already. It is not told of `flag`, which guards nothing.
    #[inline]
    fn announced(&self) -> Option<sanitizers::Object> {
        (sanitizers::may_be_on() && self.tracks_holder).then(|| (&self.holder).into())
    }

    #[inline]
    fn take(&self, may_give_up: bool, take: impl FnOnce() -> c_int) -> c_int {
        sanitizers::set_checking(self, false);
        let hold = Hold { is_shared: false, may_give_up };
        let call = self.announced().and_then(|lock| sanitizers::acquiring(lock, hold));
        let error = sanitizers::sharing_stacks(take);
        if let Some(call) = call {
            call.acquired(error == 0);
        }
        if error == 0 {
            self.set_holder(thread_id());
        }
        error
    }

    #[inline]
    fn unlock(&self) {
        self.set_holder(0);
        let call = self.announced().and_then(|lock| sanitizers::releasing(lock, false));
        sanitizers::sharing_stacks(move || {
            // SAFETY: this thread holds it, or it is `flag`, whose unlock is one store.
            unsafe { self.lock.unlock(&mut Caller::default()) };
            0
        });
        if let Some(call) = call {
            call.released();
        }
    }
}

impl Subject for rlock_any_t {
    /// `take` and `unlock` tell the race detectors themselves.
    fn divert(&self) -> bool {
        false
    }

    fn register(&self, _: Recorder) -> Option<rlock_record::Lock<'_>> {
        let lock =
            rlock_record::Lock::without_site(hooks::address(self), Kind::Any, &self.identity);
        self.tracks_holder.then_some(rlock_record::Lock { owner: Some(&self.holder), ..lock })
    }
}

impl Lock for rlock_any_t {
    /// No call has a deadline.
    fn acquire<const ON: bool>(&self, mode: Mode, timeout: Timeout, hooks: Hooks<ON>) -> c_int {
        let mut call = hooks.acquiring(self, mode, timeout);
        if let Timeout::Try = timeout {
            let try_lock = || self.lock.try_lock().map_or(EAGAIN, |is_taken| code(is_taken, EBUSY));
            return call.acquired(self.take(true, try_lock));
        }
        if self.is_mine() {
            return call.acquired(EDEADLK);
        }
        if call.times_waits()
            && self.take(true, || code(matches!(self.lock.try_lock(), Ok(true)), EBUSY)) == 0
        {
            return call.acquired(0);
        }
        call.before_wait();
        let lock = || code(self.lock.lock(&mut Caller::default()).is_ok(), EAGAIN);
        call.acquired(self.take(false, lock))
    }

    fn release<const ON: bool>(&self, hooks: Hooks<ON>) -> c_int {
        if self.tracks_holder && !self.is_mine() {
            return EPERM;
        }
        let call = hooks.releasing(self);
        self.unlock();
        call.released();
        0
    }
}

/// # Safety
/// `name` is null or a C string.
unsafe fn find(name: *const c_char) -> Option<&'static Algorithm> {
    // SAFETY: the caller's promise.
    let name = (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) })?;
    ALGORITHMS.iter().find(|algorithm| algorithm.c_name == name)
}

fn allocate(algorithm: Option<&Algorithm>, tuning: Tuning) -> *mut rlock_any_t {
    let Some(algorithm) = algorithm else { return null_mut() };
    let (lock, holder) = (algorithm.build(tuning), AtomicU32::new(0));
    // SAFETY: `errno` is this thread's. The memory is new, and `fits!` checks its alignment.
    unsafe {
        let errno = *libc::__errno_location();
        let any = libc::malloc(size_of::<rlock_any_t>()).cast::<rlock_any_t>();
        *libc::__errno_location() = errno;
        if !any.is_null() {
            any.write(rlock_any_t {
                lock,
                tracks_holder: algorithm.sound,
                holder,
                identity: Identity::default(),
            });
        }
        any
    }
}

/// The name of each algorithm, counting from 0; NULL after the last. The strings are static.
#[unsafe(no_mangle)]
pub extern "C" fn rlock_any_name(index: usize) -> *const c_char {
    ALGORITHMS.get(index).map_or(null(), |algorithm| algorithm.c_name.as_ptr())
}

/// One static line on how an algorithm works; NULL for an unknown name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_any_summary(algorithm: *const c_char) -> *const c_char {
    // SAFETY: the crate's rule for pointers.
    unsafe { find(algorithm) }.map_or(null(), |algorithm| algorithm.c_summary.as_ptr())
}

/// Whether an algorithm keeps mutual exclusion: false for "flag", and for an unknown name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_any_is_sound(algorithm: *const c_char) -> bool {
    // SAFETY: the crate's rule for pointers.
    unsafe { find(algorithm) }.is_some_and(|algorithm| algorithm.sound)
}

/// A new, unlocked lock; NULL for an unknown name, or without memory. "flag" is UNSOUND.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_any_new(algorithm: *const c_char) -> *mut rlock_any_t {
    // SAFETY: the crate's rule for pointers.
    allocate(unsafe { find(algorithm) }, Tuning::default())
}

/// A new "two-phase" lock that spins for about `spin_ns` nanoseconds before it sleeps.
#[unsafe(no_mangle)]
pub extern "C" fn rlock_any_new_two_phase(spin_ns: u64) -> *mut rlock_any_t {
    allocate(Algorithm::find("two-phase"), Tuning::with_spin(Duration::from_nanos(spin_ns)))
}

/// EDEADLK if this thread holds it. "dekker" and "peterson" serve the first two threads that use
/// them, and give any other EAGAIN. "flag" checks nothing, here or below.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_any_lock(lock: *mut rlock_any_t) -> c_int {
    lock::lock(object!(lock, rlock_any_t), Timeout::Never)
}

/// EBUSY if the lock is held, or another thread is taking it. EAGAIN as for rlock_any_lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_any_trylock(lock: *mut rlock_any_t) -> c_int {
    lock::lock(object!(lock, rlock_any_t), Timeout::Try)
}

/// EPERM unless this thread holds it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_any_unlock(lock: *mut rlock_any_t) -> c_int {
    lock::unlock(object!(lock, rlock_any_t))
}

/// EBUSY, and nothing is freed, if the lock is held. NULL is allowed. Unlike rlock's other objects,
/// it may be freed only after every call on it has returned, other threads' unlocks included.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_any_free(lock: *mut rlock_any_t) -> c_int {
    // SAFETY: it is null or came from `allocate`, and has no other user. `errno` is this thread's.
    unsafe {
        if lock.as_ref().is_some_and(|any| any.holder.load(Relaxed) != 0) {
            return EBUSY;
        }
        if let Some(any) = lock.as_ref() {
            sanitizers::destroy(&any.holder);
        }
        let errno = *libc::__errno_location();
        libc::free(lock.cast());
        *libc::__errno_location() = errno;
    }
    0
}
