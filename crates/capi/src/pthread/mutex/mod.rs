//! pthread's mutex: the types, owners and error codes around the core's.

mod call;
/// cbindgen:ignore
mod checked;
mod exports;
/// cbindgen:ignore
mod in_libc;
mod lock_all;
/// cbindgen:ignore
mod profiled;

use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicU32};

use libc::{EAGAIN, EBUSY, EDEADLK, EPERM, ETIMEDOUT, c_int};
use rlock_core::combining::Requests;
use rlock_core::mutex::{Parts, Waiters};
use rlock_core::sys::{prefetch_for_write, thread_id};
use rlock_record::format::{Kind, Serial};
use rlock_record::{Caller, Identity, Recorder, Site};

use crate::args::{Timeout, code};
use crate::hooks::{self, Acquire, Hooks, Mode, NO_HOOKS, Subject};
use crate::lock::{self, Lock};
use crate::types::*;
pub use exports::rlock_mutex_init;

/// The bits of `kind` that hold the type.
const TYPE: c_int = 3;
/// The bits that libc's `init` adds for robust, priority and process-shared mutexes.
const LIBC_KINDS: c_int = 0xf0;
const ROBUST: c_int = 16;
const INHERITS: c_int = 32;
const PROTECTS: c_int = 64;
const DESTROYED: c_int = -1;
/// glibc's `init` adds this to an explicit `PTHREAD_MUTEX_NORMAL`.
const NO_ELISION: c_int = 512;
/// Disables the fast paths, here and in `rlock.h`, so that every call reaches the hooks.
const HOOKED: c_int = 1 << 30;
/// Replaces the fast path of a lock with that in `profiled.rs`.
const PROFILED: c_int = 1 << 29;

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
/// | 24 | `__list` | the recorder's [`Identity`] and [`Site`] | the same |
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
    identity: Identity,
    site: Site,
}

fits!(Mutex, rlock_mutex_t, libc::pthread_mutex_t);
const _: () = assert!(core::mem::offset_of!(Mutex, kind) == 16);

/// The default mutex already spins, so an adaptive one is the same thing.
#[inline]
fn is_plain(kind: c_int) -> bool {
    matches!(kind & !NO_ELISION, RLOCK_MUTEX_NORMAL | RLOCK_MUTEX_ADAPTIVE_NP)
}

/// [`Serial::OWNED`] for a recursive or an error-checking mutex, or else 0.
fn owned_flag(kind: c_int) -> u32 {
    if is_plain(kind & TYPE) { 0 } else { Serial::OWNED }
}

impl Mutex {
    pub fn is_libcs(&self) -> bool {
        self.kind.load(Relaxed) & LIBC_KINDS != 0
    }

    #[inline]
    fn is_hooked(&self) -> bool {
        let kind = self.kind.load(Relaxed);
        kind & (HOOKED | PROFILED) != 0 && kind & LIBC_KINDS == 0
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

    /// The whole of `rlock_mutex_lock`.
    #[inline]
    pub fn lock(&self) -> c_int {
        prefetch_for_write(self);
        if is_plain(self.kind.load(Relaxed)) && self.raw_of(RLOCK_MUTEX_NORMAL).lock_fast() {
            self.own();
            return 0;
        }
        self.lock_slow()
    }

    #[inline(always)]
    fn lock_slow(&self) -> c_int {
        if self.needs_no_hooks() { self.lock_without_hooks() } else { self.lock_any() }
    }

    /// Every call on a recursive mutex comes this way, so it has short functions of its own.
    #[inline(always)]
    fn needs_no_hooks(&self) -> bool {
        self.kind.load(Relaxed) & !TYPE == 0 && !hooks::is_on()
    }

    #[inline(never)]
    fn lock_without_hooks(&self) -> c_int {
        self.acquire_ours(self.kind.load(Relaxed), Mode::Exclusive, Timeout::Never, NO_HOOKS)
    }

    #[inline(never)]
    fn lock_any(&self) -> c_int {
        if hooks::is_on() { lock::lock_with_hooks(self) } else { self.lock_unusual() }
    }

    /// Apart from [`Self::lock_any`], which then saves no registers.
    #[inline(never)]
    fn lock_unusual(&self) -> c_int {
        if self.is_hooked() {
            // The recording has ended, so the fast paths work again.
            self.kind.fetch_and(!(HOOKED | PROFILED), Relaxed);
            self.site.clear();
        }
        self.acquire(Mode::Exclusive, Timeout::Never, NO_HOOKS)
    }

    /// The whole of `rlock_mutex_unlock`.
    #[inline(always)]
    pub fn unlock(&self) -> c_int {
        prefetch_for_write(self);
        let kind = self.kind.load(Relaxed);
        match is_plain(kind & !PROFILED) {
            true => self.unlock_word(),
            false if self.needs_no_hooks() || kind & !TYPE == PROFILED => {
                self.unlock_without_hooks()
            }
            false => self.unlock_any(),
        }
    }

    #[inline(never)]
    fn unlock_without_hooks(&self) -> c_int {
        self.release_ours(NO_HOOKS)
    }

    #[inline(never)]
    fn unlock_any(&self) -> c_int {
        // The recorder hears only of a recursive mutex's outermost hold.
        let is_recursive = self.kind.load(Relaxed) & (TYPE | LIBC_KINDS) == RLOCK_MUTEX_RECURSIVE;
        if is_recursive && self.count.load(Relaxed) > 1 && self.is_mine() {
            return self.unlock_without_hooks();
        }
        if self.is_only_checked() { self.unlock_checked() } else { lock::unlock(self) }
    }

    #[inline]
    fn unlock_word(&self) -> c_int {
        self.disown();
        // SAFETY: the C caller is done with its data.
        unsafe { self.raw().unlock() };
        0
    }

    /// [`Self::lock`], for a function that knows its caller.
    #[inline]
    pub fn lock_from(&self, mode: Mode, caller: Caller) -> c_int {
        if hooks::is_on() {
            lock::acquire_with_hooks(self, mode, Timeout::Never, caller)
        } else {
            self.lock()
        }
    }

    /// [`Self::unlock`], for a function that knows its caller.
    #[inline]
    pub fn unlock_from(&self, caller: Caller) -> c_int {
        #[inline(never)]
        fn with_hooks(mutex: &Mutex, caller: Caller) -> c_int {
            mutex.release(Hooks::<true>(caller))
        }
        if hooks::is_on() { with_hooks(self, caller) } else { self.unlock() }
    }

    /// Unlocks for a cond wait, during which `destroy` gives `EBUSY`. On success, the result is
    /// for [`Self::relock`].
    pub fn unlock_to_wait(&self, caller: Caller) -> Result<bool, c_int> {
        let kind = self.kind.load(Relaxed);
        Hooks::<true>(caller).check_cond_wait(self, || self.is_free());
        // Only a holder may write `users`. A default mutex does not check who calls, as in glibc.
        let counted =
            is_plain(kind & !(HOOKED | PROFILED)) || (kind & ROBUST == 0 && self.is_mine());
        if counted {
            self.add_users(1);
        }
        match self.unlock_from(caller) {
            0 => Ok(counted),
            error => Err(error),
        }
    }

    pub fn relock(&self, counted: bool, caller: Caller) -> c_int {
        let error = self.lock_from(Mode::Retake, caller);
        if counted && error == 0 {
            self.add_users(-1);
        }
        error
    }

    #[inline]
    fn is_mine(&self) -> bool {
        self.owner.load(Relaxed) == thread_id()
    }

    #[inline]
    fn is_free(&self) -> bool {
        if self.is_libcs() { self.is_free_in_libc() } else { !self.raw().is_locked() }
    }

    #[inline]
    fn knows_its_owner(&self) -> bool {
        matches!(self.kind.load(Relaxed) & TYPE, RLOCK_MUTEX_RECURSIVE | RLOCK_MUTEX_ERRORCHECK)
    }

    #[inline(always)]
    fn described(&self) -> rlock_record::Lock<'_> {
        let Self { identity, site, owner, .. } = self;
        let address = hooks::address(self);
        rlock_record::Lock { address, kind: Kind::Mutex, identity, site, owner: Some(owner) }
    }

    #[inline(always)]
    fn acquire_ours<const ON: bool>(
        &self,
        kind: c_int,
        mode: Mode,
        timeout: Timeout,
        hooks: Hooks<ON>,
    ) -> c_int {
        let is_recursive = kind & TYPE == RLOCK_MUTEX_RECURSIVE;
        if is_recursive && self.is_mine() {
            let Some(count) = self.count.load(Relaxed).checked_add(1) else { return EAGAIN };
            self.count.store(count, Relaxed);
            return 0;
        }
        let (raw, mut call) = (self.raw_of(kind), hooks.acquiring(self, mode, timeout));
        let result = match timeout {
            Timeout::Try => lock_word(raw, timeout, &mut call),
            _ if kind & TYPE == RLOCK_MUTEX_ERRORCHECK && self.is_mine() => EDEADLK,
            // A default mutex has tried the fast path in `lock` or `lock_profiled`.
            Timeout::Never if !is_plain(kind & !PROFILED) && raw.lock_fast() => 0,
            _ => lock_word(raw, timeout, &mut call),
        };
        if result == 0 {
            self.own();
            if is_recursive {
                self.count.store(1, Relaxed);
            }
        }
        call.acquired(result);
        if call.times_waits()
            && result == 0
            && let Some(profiler) = Recorder::profiler_alone()
        {
            self.choose_path(profiler);
        }
        result
    }

    #[inline(always)]
    fn release_ours<const ON: bool>(&self, hooks: Hooks<ON>) -> c_int {
        if !self.is_mine() {
            hooks.check_unlock(self, || self.is_free());
            if self.knows_its_owner() {
                return EPERM;
            }
        } else if self.kind.load(Relaxed) & TYPE == RLOCK_MUTEX_RECURSIVE {
            let count = self.count.load(Relaxed).saturating_sub(1);
            self.count.store(count, Relaxed);
            if count != 0 {
                return 0;
            }
        }
        let call = hooks.releasing(self);
        self.unlock_word();
        call.released();
        0
    }
}

impl Lock for Mutex {
    #[inline(always)]
    fn acquire<const ON: bool>(&self, mode: Mode, timeout: Timeout, hooks: Hooks<ON>) -> c_int {
        let kind = self.kind.load(Relaxed);
        if kind & LIBC_KINDS != 0 {
            return self.acquire_in_libc(mode, timeout, hooks);
        }
        self.acquire_ours(kind, mode, timeout, hooks)
    }

    #[inline(always)]
    fn lock_for_tool(
        &self,
        timeout: Timeout,
        caller: Caller,
        with_hooks: impl FnOnce() -> c_int,
    ) -> c_int {
        let otherwise = || {
            if self.is_only_checked() { self.lock_checked(timeout, caller) } else { with_hooks() }
        };
        self.lock_profiled(timeout, caller, otherwise)
    }

    #[inline(always)]
    fn release<const ON: bool>(&self, hooks: Hooks<ON>) -> c_int {
        if self.is_libcs() {
            return self.release_in_libc(hooks);
        }
        self.release_ours(hooks)
    }
}

/// Takes the core's mutex, after its fast path has failed.
#[inline(always)]
pub fn lock_word<const ON: bool>(
    raw: Parts<'_>,
    timeout: Timeout,
    call: &mut Acquire<'_, ON>,
) -> c_int {
    match timeout {
        Timeout::Try => code(raw.try_lock(), EBUSY),
        _ if raw.lock_if_unreserved() => 0,
        _ if ON => wait_for_word(raw, timeout, call),
        _ => wait_without_hooks(raw.word, raw.waiters, timeout),
    }
}

/// Takes its arguments in registers. One on the caller's stack would prevent the tail calls that
/// `lock.rs` needs.
/// cbindgen:ignore
#[inline(never)]
extern "C" fn wait_without_hooks(word: &AtomicU32, waiters: &Waiters, timeout: Timeout) -> c_int {
    wait_for_word(Parts { word, waiters }, timeout, &mut Acquire::<false>::default())
}

#[inline(never)]
fn wait_for_word<const ON: bool>(
    raw: Parts<'_>,
    timeout: Timeout,
    call: &mut Acquire<'_, ON>,
) -> c_int {
    // POSIX lets a bad deadline fail only a call that has to wait.
    let deadline = match timeout.deadline() {
        Ok(deadline) => deadline,
        Err(error) => return code(raw.try_lock(), error),
    };
    call.before_spin();
    code(raw.wait(deadline, &mut || call.before_wait()), ETIMEDOUT)
}

impl Subject for Mutex {
    fn divert(&self) -> bool {
        if self.is_libcs() {
            return false;
        }
        self.kind.fetch_or(HOOKED, Relaxed);
        // For a thread that read the kind just before.
        self.raw().waiters.divert();
        true
    }

    #[inline(always)]
    fn register(&self, recorder: Recorder) -> Option<rlock_record::Lock<'_>> {
        match self.kind.load(Relaxed) {
            kind if kind & (HOOKED | PROFILED) != 0 && kind & LIBC_KINDS == 0 => {}
            DESTROYED => return None,
            kind if kind & LIBC_KINDS != 0 => {
                let traits = if kind & ROBUST == 0 { 0 } else { Serial::ROBUST } | owned_flag(kind);
                return hooks::in_libc(self, Kind::Mutex, traits, recorder);
            }
            kind => {
                recorder.classify(self.described(), owned_flag(kind));
                // Release: whoever finds the mutex hooked gives it a serial that has the flag.
                self.kind.fetch_or(HOOKED, Release);
            }
        }
        Some(self.described())
    }

    #[inline]
    fn unlock_switch(&self) -> Option<(&AtomicI32, i32)> {
        (!self.is_libcs()).then_some((&self.kind, HOOKED))
    }
}
