//! pthread's mutex: the types, owners and error codes around the core's.

use core::sync::atomic::{AtomicI32, AtomicU32, Ordering::Relaxed};

use libc::{EAGAIN, EBUSY, EDEADLK, EINVAL, EPERM, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::combining::Requests;
use rlock_core::mutex::{self, Parts};
use rlock_core::sys::{Address, prefetch_for_write, thread_id};
use rlock_record::format::{Kind, Serial};
use rlock_record::{Caller, Lock, Recorder};

use crate::args::{self, code};
use crate::libc_calls::GLIBC;
use crate::observe::{self, Observed, Patience, Reserved};
use crate::types::*;

/// The bits of `kind` that hold the type.
const TYPE: c_int = 3;
/// The bits that libc's `init` adds for robust, priority and process-shared mutexes.
const LIBC_KINDS: c_int = 0xf0;
const ROBUST: c_int = 16;
const INHERITS: c_int = 32;
const SHARED: c_int = 128;
/// glibc's owner for a robust mutex between `EOWNERDEAD` and its repair.
const INCONSISTENT: u32 = i32::MAX as u32;
const DESTROYED: c_int = -1;
/// glibc's `init` adds this to an explicit `PTHREAD_MUTEX_NORMAL`.
const NO_ELISION: c_int = 512;
/// Keeps an observed mutex off the fast paths, here and in the header.
const OBSERVED: c_int = 1 << 30;

/// glibc's layout, so that glibc's own functions and a debugger can read it.
///
/// | offset | glibc's name | a recursive mutex | any other |
/// | --- | --- | --- | --- |
/// | 0 | `__lock` | the core's lock word | the same |
/// | 4 | `__count` | how often its holder has locked it | the core's `Waiters` |
/// | 8 | `__owner` | the holder's thread id | the same |
/// | 12 | `__nusers` | the holder, and the cond waits that will lock it again | the same |
/// | 16 | `__kind` | the type, and the bits above | the same |
/// | 20 | `__spins` | the core's `Waiters` | the [`Requests`] of `rlock_mutex_call`, a hint |
/// | 24 | `__list` | the diagnostics' | the same |
///
/// Every field beside the core's is relaxed. Only a holder writes them, and a thread that does not
/// hold the lock can never read its own id as the owner.
#[repr(C)]
pub struct Mutex {
    word: AtomicU32,
    count: AtomicU32,
    owner: AtomicU32,
    users: AtomicU32,
    kind: AtomicI32,
    spins: AtomicU32,
    reserved: Reserved,
}

fits!(Mutex, rlock_mutex_t, libc::pthread_mutex_t);
const _: () = assert!(core::mem::offset_of!(Mutex, kind) == 16);

/// The default mutex already spins, so an adaptive one is the same thing.
#[inline]
fn is_plain(kind: c_int) -> bool {
    matches!(kind & !NO_ELISION, RLOCK_MUTEX_NORMAL | RLOCK_MUTEX_ADAPTIVE_NP)
}

impl Mutex {
    pub fn is_libcs(&self) -> bool {
        self.kind.load(Relaxed) & LIBC_KINDS != 0
    }

    #[inline]
    fn is_marked(&self) -> bool {
        self.kind.load(Relaxed) & (OBSERVED | LIBC_KINDS) == OBSERVED
    }

    #[inline]
    fn raw(&self) -> Parts<'_> {
        self.raw_of(self.kind.load(Relaxed))
    }

    #[inline]
    fn raw_of(&self, kind: c_int) -> Parts<'_> {
        let spare = if kind & TYPE == RLOCK_MUTEX_RECURSIVE { &self.spins } else { &self.count };
        // SAFETY: four bytes of atomics, for which any value is valid, and which have no other use.
        Parts { word: &self.word, waiters: unsafe { &*core::ptr::from_ref(spare).cast() } }
    }

    /// `None` for a kind whose holder must be the thread that asked.
    #[inline]
    pub fn combining(&self) -> Option<(Parts<'_>, &Requests)> {
        // SAFETY: it is a transparent `AtomicU32`, for which any value is safe.
        let requests = unsafe { &*(&raw const self.spins).cast::<Requests>() };
        let kind = self.kind.load(Relaxed);
        is_plain(kind).then(|| (self.raw_of(RLOCK_MUTEX_NORMAL), requests))
    }

    /// For a thread that has just taken the lock word.
    #[inline]
    pub fn own(&self) {
        self.owner.store(thread_id(), Relaxed);
        self.add_users(1);
    }

    /// For a thread that is about to release it.
    #[inline]
    pub fn disown(&self) {
        self.owner.store(0, Relaxed);
        self.add_users(-1);
    }

    #[inline]
    fn add_users(&self, change: i32) {
        self.users.store(self.users.load(Relaxed).wrapping_add_signed(change), Relaxed);
    }

    fn pointer(&self) -> *mut rlock_mutex_t {
        core::ptr::from_ref(self).cast_mut().cast()
    }

    #[inline]
    pub fn lock(&self) -> c_int {
        prefetch_for_write(self);
        let kind = self.kind.load(Relaxed);
        if is_plain(kind) && self.raw_of(RLOCK_MUTEX_NORMAL).lock_fast() {
            self.own();
            return 0;
        }
        self.lock_of(kind)
    }

    #[inline(always)]
    fn lock_of(&self, kind: c_int) -> c_int {
        if kind & !TYPE == 0 && !observe::is_on() {
            // As `lock_any` would, one jump sooner: this is every recursive mutex's way.
            self.lock_forever()
        } else {
            self.lock_any()
        }
    }

    #[inline(never)]
    fn lock_any(&self) -> c_int {
        if !observe::is_on() && self.is_marked() {
            // The observer has gone, so the fast paths open again.
            self.kind.fetch_and(!OBSERVED, Relaxed);
            self.reserved.site.clear();
        }
        observe::lock(self, Patience::Forever)
    }

    #[inline(never)]
    fn lock_forever(&self) -> c_int {
        let is_default = is_plain(self.kind.load(Relaxed));
        self.acquire(EDEADLK, || {
            // A default mutex has had its one fast try.
            if is_default || !self.raw().lock_fast() {
                self.raw().lock_slow(None);
            }
            0
        })
    }

    /// Inlined, so that `patience` needs no place on the stack, which would prevent a tail call.
    #[inline(always)]
    fn lock_in_libc(&self, patience: Patience) -> c_int {
        let mutex = self.pointer();
        match patience {
            Patience::None => in_libc!(pthread_mutex_trylock(mutex: *mut rlock_mutex_t)),
            Patience::Forever => in_libc!(pthread_mutex_lock(mutex: *mut rlock_mutex_t)),
            Patience::Until(clock, deadline) => self.time_in_libc(clock, deadline),
        }
    }

    #[cold]
    #[inline(never)]
    fn time_in_libc(&self, clock: clockid_t, deadline: *const timespec) -> c_int {
        // glibc would read through a null deadline, and refuses this one if it has to wait.
        let invalid = timespec { tv_sec: 0, tv_nsec: -1 };
        let deadline = if deadline.is_null() { &raw const invalid } else { deadline };
        let mutex = self.pointer();
        // Older race detectors know only this one of the two calls.
        if clock == libc::CLOCK_REALTIME {
            return in_libc!(pthread_mutex_timedlock(
                mutex: *mut rlock_mutex_t, deadline: *const timespec
            ));
        }
        in_libc!(pthread_mutex_clocklock(
            mutex: *mut rlock_mutex_t, clock: clockid_t, deadline: *const timespec
        ))
    }

    /// Unlike a trylock, a time-out in the past leaves an unrecoverable mutex as it was.
    #[cold]
    fn probe_in_libc(&self) -> c_int {
        let past = timespec { tv_sec: 0, tv_nsec: 0 };
        match self.time_in_libc(libc::CLOCK_REALTIME, &past) {
            ETIMEDOUT => EBUSY,
            result => result,
        }
    }

    /// Applies the type's rules around `take`. An error-checking relock gives `on_relock`.
    #[inline]
    fn acquire(&self, on_relock: c_int, take: impl FnOnce() -> c_int) -> c_int {
        let kind = self.kind.load(Relaxed) & TYPE;
        if self.owner.load(Relaxed) == thread_id() {
            match kind {
                RLOCK_MUTEX_RECURSIVE => return self.deepen(),
                RLOCK_MUTEX_ERRORCHECK => return on_relock,
                _ => {}
            }
        }
        let error = take();
        if error == 0 {
            self.own_as(kind);
        }
        error
    }

    #[inline]
    fn own_as(&self, kind: c_int) {
        self.own();
        if kind & TYPE == RLOCK_MUTEX_RECURSIVE {
            self.count.store(1, Relaxed);
        }
    }

    fn deepen(&self) -> c_int {
        let Some(count) = self.count.load(Relaxed).checked_add(1) else { return EAGAIN };
        self.count.store(count, Relaxed);
        0
    }

    /// Whether the holder has locked it more than once.
    #[inline]
    fn is_nested(&self) -> bool {
        self.kind.load(Relaxed) & TYPE == RLOCK_MUTEX_RECURSIVE && self.count.load(Relaxed) > 1
    }

    #[inline(always)]
    pub fn unlock(&self) -> c_int {
        prefetch_for_write(self);
        let kind = self.kind.load(Relaxed);
        if is_plain(kind) {
            self.let_go()
        } else if kind & !TYPE == 0 && !observe::is_on() {
            self.release_owned()
        } else {
            self.unlock_any()
        }
    }

    /// For a mutex that knows its owner.
    #[inline(never)]
    fn release_owned(&self) -> c_int {
        if self.owner.load(Relaxed) != thread_id() {
            return EPERM;
        }
        if self.kind.load(Relaxed) & TYPE == RLOCK_MUTEX_RECURSIVE {
            let count = self.count.load(Relaxed).saturating_sub(1);
            self.count.store(count, Relaxed);
            if count != 0 {
                return 0;
            }
        }
        self.let_go()
    }

    #[inline(never)]
    fn unlock_any(&self) -> c_int {
        observe::unlock(self)
    }

    #[inline]
    fn let_go(&self) -> c_int {
        self.disown();
        // SAFETY: the C caller is done with its data.
        unsafe { self.raw().unlock() };
        0
    }

    #[inline]
    fn knows_its_owner(&self) -> bool {
        matches!(self.kind.load(Relaxed) & TYPE, RLOCK_MUTEX_RECURSIVE | RLOCK_MUTEX_ERRORCHECK)
    }

    /// Whether glibc will answer this thread's unlock with `EPERM`.
    #[cold]
    fn is_refused_by_libc(&self) -> bool {
        let owner = self.owner.load(Relaxed);
        GLIBC
            && (self.knows_its_owner() || self.kind.load(Relaxed) & (ROBUST | INHERITS) != 0)
            && owner != thread_id()
            && owner != INCONSISTENT
    }

    #[cold]
    fn unlock_in_libc(&self) -> c_int {
        let mutex = self.pointer();
        in_libc!(pthread_mutex_unlock(mutex: *mut rlock_mutex_t))
    }

    /// Unlocks for a cond wait, during which `destroy` gives `EBUSY`. On success, the result is
    /// for [`Self::relock`].
    pub fn unlock_to_wait(&self, caller: Caller) -> Result<bool, c_int> {
        let kind = self.kind.load(Relaxed);
        observe::will_release_to_wait(self, caller);
        // Only a holder may count. A default mutex cannot tell, and is never refused.
        let counted = is_plain(kind & !OBSERVED)
            || (kind & ROBUST == 0 && self.owner.load(Relaxed) == thread_id());
        if counted {
            self.add_users(1);
        }
        match if observe::is_on() { observe::unlock_from(self, caller) } else { self.unlock() } {
            0 => Ok(counted),
            error => Err(error),
        }
    }

    pub fn relock(&self, counted: bool, caller: Caller) -> c_int {
        let error = if observe::is_on() {
            observe::lock_from(self, false, Patience::Forever, true, caller)
        } else {
            self.lock()
        };
        if counted && error == 0 {
            self.add_users(-1);
        }
        error
    }
}

impl Observed for Mutex {
    fn expose(&self) -> bool {
        if self.is_libcs() {
            return false;
        }
        self.kind.fetch_or(OBSERVED, Relaxed);
        // For a thread that read the kind just before.
        self.raw().waiters.divert();
        true
    }

    #[inline]
    fn enrol(&self, recorder: Recorder) -> Option<Lock<'_>> {
        match self.kind.load(Relaxed) {
            kind if kind & (OBSERVED | LIBC_KINDS) == OBSERVED => {}
            DESTROYED => return None,
            kind if kind & LIBC_KINDS != 0 => {
                let traits = if kind & ROBUST == 0 { 0 } else { Serial::ROBUST }
                    | if kind & SHARED == 0 { 0 } else { Serial::SHARED };
                return observe::libcs(self, Kind::Mutex, traits, recorder);
            }
            _ => _ = self.kind.fetch_or(OBSERVED, Relaxed),
        }
        Some(self.reserved.of(self, Kind::Mutex, &self.owner))
    }

    #[inline(always)]
    fn take(&self, _: bool, patience: Patience) -> c_int {
        match patience {
            _ if self.is_libcs() => self.lock_in_libc(patience),
            Patience::None => self.acquire(EBUSY, || code(self.raw().try_lock(), EBUSY)),
            Patience::Forever => self.lock_forever(),
            Patience::Until(clock, deadline) => {
                // SAFETY: as `Patience` promises.
                self.acquire(EDEADLK, || unsafe { lock_by(self.raw(), clock, deadline) })
            }
        }
    }

    #[inline(always)]
    fn insist(&self, slow_path: impl FnOnce(Parts<'_>)) -> Option<c_int> {
        let take = || {
            if !self.raw().lock_fast() {
                slow_path(self.raw());
            }
            0
        };
        (!self.is_libcs()).then(|| self.acquire(EDEADLK, take))
    }

    #[inline]
    fn marked(&self) -> Option<Lock<'_>> {
        self.is_marked().then(|| self.reserved.of(self, Kind::Mutex, &self.owner))
    }

    #[inline]
    fn take_at_once(&self) -> bool {
        let is_taken = self.owner.load(Relaxed) == 0 && self.raw().lock_fast();
        if is_taken {
            self.own_as(self.kind.load(Relaxed));
        }
        is_taken
    }

    #[inline]
    fn probe(&self, read: bool) -> c_int {
        if self.is_libcs() { self.probe_in_libc() } else { self.take(read, Patience::None) }
    }

    #[inline]
    fn release(&self) -> c_int {
        if self.is_libcs() {
            return self.unlock_in_libc();
        }
        if self.knows_its_owner() { self.release_owned() } else { self.let_go() }
    }

    #[inline]
    fn is_reentered(&self) -> bool {
        self.kind.load(Relaxed) & (TYPE | LIBC_KINDS) == RLOCK_MUTEX_RECURSIVE
            && self.owner.load(Relaxed) == thread_id()
    }

    #[inline]
    fn is_free(&self) -> bool {
        !self.is_libcs() && !self.raw().is_locked()
    }

    #[inline]
    fn stays_held(&self) -> bool {
        if self.is_libcs() {
            return self.is_refused_by_libc();
        }
        self.knows_its_owner() && (self.owner.load(Relaxed) != thread_id() || self.is_nested())
    }
}

/// Initialises a mutex. `attributes` may be NULL. Zeroed memory needs no call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_init(
    mutex: *mut rlock_mutex_t,
    attributes: *const rlock_mutexattr_t,
) -> c_int {
    if mutex.is_null() {
        return EINVAL;
    }
    // SAFETY: the crate's rule for pointers.
    let get = |getter| unsafe { args::attribute(attributes, getter) };
    let kind = get(crate::attributes::rlock_mutexattr_gettype);
    if kind & !TYPE != 0 {
        return EINVAL;
    }
    if get(crate::attributes::rlock_mutexattr_getpshared) != RLOCK_PROCESS_PRIVATE
        || get(crate::attributes::rlock_mutexattr_getrobust) != RLOCK_MUTEX_STALLED
        || get(crate::attributes::rlock_mutexattr_getprotocol) != RLOCK_PRIO_NONE
    {
        let error = in_libc!(pthread_mutex_init(
            mutex: *mut rlock_mutex_t, attributes: *const rlock_mutexattr_t
        ));
        if error == 0 && !GLIBC {
            // musl leaves this word unused.
            object!(mutex, Mutex).kind.store(LIBC_KINDS, Relaxed);
        }
        return if error == 0 { observe::init(object!(mutex, Mutex)) } else { error };
    }
    // SAFETY: the caller gives us the whole object.
    unsafe { mutex.write_bytes(0, 1) };
    let this = object!(mutex, Mutex);
    this.kind.store(kind, Relaxed);
    this.raw().waiters.open();
    observe::init(this)
}

/// EBUSY if the mutex is held, or released only by a cond wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_destroy(mutex: *mut rlock_mutex_t) -> c_int {
    let this = object!(mutex, Mutex);
    if this.is_libcs() {
        return in_libc!(pthread_mutex_destroy(mutex: *mut rlock_mutex_t));
    }
    observe::destroy(this, this.raw().is_locked());
    if this.raw().is_locked() || this.users.load(Relaxed) != 0 {
        return EBUSY;
    }
    crate::annotate::destroy(this);
    observe::destroyed(this);
    if GLIBC {
        // glibc's own mark, to which it answers every use with EINVAL.
        this.kind.store(DESTROYED, Relaxed);
    }
    0
}

/// EDEADLK if an error-checking mutex is locked again; EAGAIN if a recursive one's count
/// overflows; EOWNERDEAD (with the mutex held) or ENOTRECOVERABLE from a robust one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_lock(mutex: *mut rlock_mutex_t) -> c_int {
    object!(mutex, Mutex).lock()
}

/// What the inline rlock_mutex_lock calls when it cannot finish. Use that instead.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_lock_slow(mutex: *mut rlock_mutex_t) -> c_int {
    let this = object!(mutex, Mutex);
    this.lock_of(this.kind.load(Relaxed))
}

/// What an inline unlock calls when a thread may be asleep. The mutex may be gone by then.
#[unsafe(no_mangle)]
pub extern "C" fn rlock_mutex_unlock_slow(mutex: *const libc::c_void) -> c_int {
    mutex::wake_one(Address(mutex.addr()));
    0
}

/// EBUSY if the mutex is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_trylock(mutex: *mut rlock_mutex_t) -> c_int {
    observe::lock(object!(mutex, Mutex), Patience::None)
}

/// ETIMEDOUT once CLOCK_REALTIME reaches `deadline`. A free mutex is taken whatever the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_timedlock(
    mutex: *mut rlock_mutex_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same rules.
    unsafe { rlock_mutex_clocklock(mutex, libc::CLOCK_REALTIME, deadline) }
}

/// rlock_mutex_timedlock on CLOCK_REALTIME or CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_clocklock(
    mutex: *mut rlock_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    let this = object!(mutex, Mutex);
    check!(args::clock(clock));
    observe::lock(this, Patience::Until(clock, deadline))
}

/// A timed lock, which looks at its deadline only if it has to wait.
///
/// # Safety
/// `deadline` is null or valid.
#[inline(never)]
pub unsafe fn lock_by(mutex: Parts<'_>, clock: clockid_t, deadline: *const timespec) -> c_int {
    if mutex.lock_if_unreserved() {
        return 0;
    }
    // SAFETY: the caller's promise.
    match args::clock(clock).and_then(|clock| unsafe { args::deadline(clock, deadline) }) {
        Ok(deadline) => code(mutex.lock_slow(Some(deadline)), ETIMEDOUT),
        Err(error) => code(mutex.try_lock(), error),
    }
}

/// EPERM if a recursive, error-checking or robust mutex is not this thread's. Any thread may
/// unlock a default mutex.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_unlock(mutex: *mut rlock_mutex_t) -> c_int {
    object!(mutex, Mutex).unlock()
}

/// After EOWNERDEAD, declares the protected data repaired. EINVAL at any other time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_consistent(mutex: *mut rlock_mutex_t) -> c_int {
    if !object!(mutex, Mutex).is_libcs() {
        return EINVAL;
    }
    in_libc!(pthread_mutex_consistent(mutex: *mut rlock_mutex_t))
}

/// EINVAL unless the mutex has the protocol RLOCK_PRIO_PROTECT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_getprioceiling(
    mutex: *const rlock_mutex_t,
    ceiling: *mut c_int,
) -> c_int {
    if !object!(mutex, Mutex).is_libcs() || ceiling.is_null() {
        return EINVAL;
    }
    in_libc!(pthread_mutex_getprioceiling(mutex: *const rlock_mutex_t, ceiling: *mut c_int))
}

/// EINVAL unless the mutex has the protocol RLOCK_PRIO_PROTECT. `previous` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rlock_mutex_setprioceiling(
    mutex: *mut rlock_mutex_t,
    ceiling: c_int,
    previous: *mut c_int,
) -> c_int {
    if !object!(mutex, Mutex).is_libcs() {
        return EINVAL;
    }
    in_libc!(pthread_mutex_setprioceiling(
        mutex: *mut rlock_mutex_t, ceiling: c_int, previous: *mut c_int
    ))
}
