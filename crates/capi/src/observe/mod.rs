//! The hook points: the one place where tools see a lock made, asked for, taken, released and
//! destroyed.
//!
//! An exported call comes here if [`is_on`]. A mutex does not even ask on its fast path: the first
//! time that it comes here it is marked, in a way that the fast path refuses.

pub mod waits;

use core::ffi::c_void;
use core::ptr;
use core::sync::atomic::AtomicU32;

use libc::{EBUSY, EDEADLK, EOWNERDEAD, ETIMEDOUT, c_int, clockid_t, timespec};
use rlock_core::mutex::Parts;
use rlock_record::format::{Access, Kind, Serial};
use rlock_record::{BriefStack, Caller, Identity, Lock, Recorder, Site, Wait, switch};

use crate::annotate::{self, Hold};

/// How long a call waits for the lock.
#[derive(Clone, Copy)]
pub enum Patience {
    None,
    Forever,
    /// The clock is valid, and the deadline null or valid.
    Until(clockid_t, *const timespec),
}

/// A lock, as the hooks need it. None of these calls comes back to the hooks.
pub trait Observed: Sized {
    /// False if an unlock may bypass the hooks. Then only waits are recorded.
    #[inline]
    fn holds_are_seen(_: Recorder) -> bool {
        true
    }

    /// Sees to it that later calls come here too. `None` for a lock that cannot be observed.
    fn enrol(&self, recorder: Recorder) -> Option<Lock<'_>>;

    fn take(&self, read: bool, patience: Patience) -> c_int;

    fn release(&self) -> c_int;

    /// For a lock that is the core's mutex: takes it with no time-out, with `slow_path` in place of its
    /// own. Any other is probed, and then waited for.
    #[inline]
    fn insist(&self, _slow_path: impl FnOnce(Parts<'_>)) -> Option<c_int> {
        None
    }

    /// For an exclusive lock that [`Self::enrol`] has marked: what that would return.
    #[inline]
    fn marked(&self) -> Option<Lock<'_>> {
        None
    }

    /// The fast path of a [`Self::marked`] lock.
    #[inline]
    fn take_at_once(&self) -> bool {
        false
    }

    /// The try before a wait. `EBUSY` if it would have to wait.
    #[inline]
    fn probe(&self, read: bool) -> c_int {
        self.take(read, Patience::None)
    }

    #[inline]
    fn access(&self, _read: bool) -> Access {
        Access::Exclusive
    }

    /// Whether a lock by this thread would only count, as a recursive mutex's does.
    #[inline]
    fn is_reentered(&self) -> bool {
        false
    }

    /// Whether an unlock by this thread would leave the lock held.
    #[inline]
    fn stays_held(&self) -> bool {
        false
    }

    /// Whether nobody holds the lock. False if that is not known.
    #[inline]
    fn is_free(&self) -> bool {
        false
    }

    /// For a race detector: sees to it that later calls come here too. False if the lock is libc's.
    fn expose(&self) -> bool {
        true
    }

    /// Asked by a holder.
    fn has_readers(&self) -> bool {
        false
    }
}

/// The 16 bytes that a mutex reserves.
#[derive(Default)]
#[repr(C)]
pub struct Reserved {
    pub identity: Identity,
    pub site: Site,
}

const _: () = assert!(size_of::<Reserved>() == 16);

fn address<T>(lock: &T) -> u64 {
    ptr::from_ref(lock).addr() as u64
}

impl Reserved {
    #[inline]
    pub fn of<'a, T>(&'a self, lock: &T, kind: Kind, owner: &'a AtomicU32) -> Lock<'a> {
        let Self { identity, site } = self;
        Lock { address: address(lock), kind, identity, site, owner: Some(owner) }
    }
}

/// For a lock with room for its identity alone.
#[inline]
pub fn with_identity<'a, T>(lock: &T, kind: Kind, identity: &'a Identity) -> Lock<'a> {
    Lock { address: address(lock), kind, identity, site: Site::at(address(lock)), owner: None }
}

/// For a lock with no room at all.
#[inline]
pub fn by_address<T>(lock: &T, kind: Kind, recorder: Recorder) -> Option<Lock<'static>> {
    Some(with_identity(lock, kind, recorder.identity_at(address(lock))?))
}

/// For a lock that is libc's. Only the preloaded copy observes it, since any other copy's call to
/// libc arrives there. `traits` are for [`Recorder::classify`].
#[cold]
pub fn libcs<T>(lock: &T, kind: Kind, traits: u32, recorder: Recorder) -> Option<Lock<'static>> {
    let lock = cfg!(feature = "interposed").then(|| by_address(lock, kind, recorder))??;
    recorder.classify(lock, traits);
    Some(lock)
}

#[inline]
pub fn is_on() -> bool {
    switch::is_on()
}

/// A marked lock, if the profile is all that watches. Most of its calls need next to nothing.
#[inline(always)]
fn profiled<T: Observed>(this: &T) -> Option<(Recorder, Lock<'_>)> {
    let lock = this.marked()?;
    Some((Recorder::profiler_alone()?, lock))
}

/// Whether there is a race detector, and it needs to hear of this lock from us.
fn is_announced(lock: &impl Observed) -> bool {
    annotate::meets(lock) && lock.expose()
}

#[inline(always)]
fn enrolled<T: Observed>(this: &T) -> Option<(Recorder, Lock<'_>)> {
    let recorder = Recorder::get()?;
    Some((recorder, this.enrol(recorder)?))
}

/// Also notes a first use.
#[inline(always)]
fn met<T: Observed>(this: &T, caller: Caller) -> Option<(Recorder, Lock<'_>)> {
    let (recorder, lock) = enrolled(this)?;
    recorder.register(lock, caller);
    Some((recorder, lock))
}

/// About to lock, and locked. `is_retake`: this ends a cond wait, and so is not contention.
#[inline(always)]
pub fn lock_from<T: Observed>(
    this: &T,
    read: bool,
    patience: Patience,
    is_retake: bool,
    caller: Caller,
) -> c_int {
    annotate::around(
        #[inline(always)]
        move || record_lock(this, read, patience, is_retake, caller),
        // Only the outermost hold of a recursive mutex is announced.
        move |take| {
            if !is_announced(this) || this.is_reentered() {
                take();
                return;
            }
            let may_give_up = !matches!(patience, Patience::Forever);
            annotate::announce_take(this.into(), Hold { is_shared: read, may_give_up }, take);
        },
    )
}

#[inline(always)]
fn record_lock<T: Observed>(
    this: &T,
    read: bool,
    patience: Patience,
    is_retake: bool,
    caller: Caller,
) -> c_int {
    let Some((recorder, lock)) = met(this, caller).filter(|_| !this.is_reentered()) else {
        return this.take(read, patience);
    };
    let access = this.access(read);
    let mut stack = BriefStack::default();
    if T::holds_are_seen(recorder) {
        recorder.acquiring(lock, access, matches!(patience, Patience::Forever), caller, &mut stack);
    }
    let probe_and_wait = || match this.probe(read) {
        EBUSY | EDEADLK => {
            let is_timed = matches!(patience, Patience::Until(..));
            let begun = recorder.before_wait(lock, access, is_timed, is_retake, caller);
            wait(this, read, patience, recorder, begun)
        }
        result => result,
    };
    let result = match patience {
        Patience::None => this.take(read, patience),
        Patience::Forever => (this.insist(|raw| wait_for_mutex(this, raw, is_retake, caller)))
            .unwrap_or_else(probe_and_wait),
        Patience::Until(..) => probe_and_wait(),
    };
    if matches!(result, EDEADLK | ETIMEDOUT) {
        recorder.refused(lock, caller);
    }
    if T::holds_are_seen(recorder) && is_acquired(result) {
        recorder.acquired(lock, access, caller, &stack);
    }
    result
}

fn is_acquired(result: c_int) -> bool {
    matches!(result, 0 | EOWNERDEAD)
}

/// Takes `raw`, which `this` is built on, after its fast path has failed.
#[inline(never)]
fn wait_for_mutex<T: Observed>(this: &T, raw: Parts<'_>, is_retake: bool, caller: Caller) {
    if raw.lock_if_unreserved() {
        return;
    }
    match met(this, caller) {
        Some((recorder, lock)) => recorder.wait_for_mutex(raw, lock, is_retake, caller),
        None => _ = raw.lock_slow(None),
    }
}

#[inline(never)]
fn wait<T: Observed>(
    this: &T,
    read: bool,
    patience: Patience,
    recorder: Recorder,
    begun: Wait,
) -> c_int {
    let result = this.take(read, patience);
    recorder.after_wait(begun, is_acquired(result) || result == ETIMEDOUT, is_acquired(result));
    result
}

/// About to unlock.
#[inline(always)]
pub fn unlock_from<T: Observed>(this: &T, caller: Caller) -> c_int {
    annotate::around(
        #[inline(always)]
        move || record_unlock(this, caller),
        move |release| {
            if !is_announced(this) || this.stays_held() {
                release();
                return;
            }
            annotate::announce_release(this.into(), this.has_readers(), release);
        },
    )
}

#[inline(always)]
fn record_unlock<T: Observed>(this: &T, caller: Caller) -> c_int {
    let Some((recorder, lock)) = met(this, caller) else { return this.release() };
    if recorder.checks() && this.is_free() {
        recorder.will_unlock_free(lock, caller);
    }
    if this.stays_held() {
        return this.release();
    }
    let Some(charge) = recorder.releasing(lock, caller) else { return this.release() };
    // The lock may be freed from here on.
    let result = this.release();
    recorder.released(charge, caller);
    result
}

/// A lock is new at this address. Returns 0.
fn init_from<T: Observed>(this: &T, caller: Caller) -> c_int {
    if annotate::may_be_on() && is_announced(this) {
        annotate::create(this);
    }
    if let Some((recorder, lock)) = enrolled(this) {
        recorder.renew(lock, caller);
    }
    0
}

/// The program is destroying a lock that is held. Returns 0.
fn destroy_held_from<T: Observed>(this: &T, caller: Caller) -> c_int {
    if let Some((recorder, lock)) = met(this, caller) {
        recorder.will_destroy_held(lock, caller);
    }
    0
}

/// A cond wait is about to unlock.
#[inline]
pub fn will_release_to_wait<T: Observed>(this: &T, caller: Caller) {
    if let Some((recorder, lock)) = checked(this) {
        recorder.register(lock, caller);
        recorder.will_release_to_wait(lock, this.is_free(), caller);
    }
}

/// A cond wait has unlocked, and is shown as blocked.
#[inline]
pub fn will_retake<T: Observed>(this: &T) {
    if let Some((recorder, lock)) = checked(this) {
        recorder.will_retake(lock);
    }
}

/// Follows the `init` of a lock that processes share.
pub fn share<T: Observed>(this: &T) {
    if let Some((recorder, lock)) = checked(this) {
        recorder.classify(lock, Serial::SHARED);
    }
}

/// Comes last in a `destroy` that succeeds, before the lock is marked.
#[inline]
pub fn destroyed<T: Observed>(this: &T) {
    if let Some((recorder, lock)) = checked(this) {
        recorder.destroyed(lock);
    }
}

/// The recorder, if this program runs under `--check`.
#[inline]
pub fn checker() -> Option<Recorder> {
    waits::recorder().filter(|recorder| recorder.checks())
}

#[inline]
fn checked<T: Observed>(this: &T) -> Option<(Recorder, Lock<'_>)> {
    let recorder = checker()?;
    Some((recorder, this.enrol(recorder)?))
}

pub fn name<T: Observed>(this: &T, name: &[u8]) {
    if let Some((recorder, lock)) = enrolled(this) {
        recorder.name(lock, name);
    }
}

/// Runs `$body` with the program's own call as `$caller`, if this is a tail call. Otherwise the
/// stack only gains a frame of the library's.
macro_rules! with_caller {
    ($this:ident, $clock:expr, $deadline:expr, |$c:pat_param, $d:pat_param, $caller:ident| $body:expr) => {{
        extern "C" fn step<T: Observed, const READ: bool>(
            lock: *const c_void,
            $c: clockid_t,
            $d: *const timespec,
            $caller: Caller,
        ) -> c_int {
            // SAFETY: the reference below, passed on.
            let $this = unsafe { &*lock.cast::<T>() };
            $body
        }
        let lock = ptr::from_ref($this).cast();
        // SAFETY: it calls `step` with these arguments.
        unsafe { rlock_private_with_caller(lock, $clock, $deadline, step::<T, READ>) }
    }};
}

type Step = extern "C" fn(*const c_void, clockid_t, *const timespec, Caller) -> c_int;

unsafe extern "C" {
    fn rlock_private_with_caller(
        lock: *const c_void,
        clock: clockid_t,
        deadline: *const timespec,
        step: Step,
    ) -> c_int;
}

/// Out of line, so that a lock that is taken at once saves no registers.
#[inline(never)]
fn insist_from<T: Observed, const READ: bool>(this: &T, caller: Caller) -> c_int {
    lock_from(this, READ, Patience::Forever, false, caller)
}

#[inline(always)]
fn take<T: Observed, const READ: bool>(this: &T, patience: Patience) -> c_int {
    match patience {
        Patience::None => with_caller!(this, 0, ptr::null(), |_, _, caller| {
            lock_from(this, READ, Patience::None, false, caller)
        }),
        Patience::Forever => with_caller!(this, 0, ptr::null(), |_, _, caller| {
            match profiled(this) {
                Some((recorder, lock)) if this.take_at_once() => {
                    recorder.begin_hold(lock, Access::Exclusive, caller);
                    0
                }
                Some(_) if this.is_reentered() => this.take(READ, Patience::Forever),
                _ => insist_from::<T, READ>(this, caller),
            }
        }),
        Patience::Until(clock, time) => with_caller!(this, clock, time, |clock, time, caller| {
            lock_from(this, READ, Patience::Until(clock, time), false, caller)
        }),
    }
}

/// The whole of a lock call, observed or not.
#[inline(always)]
pub fn lock<T: Observed>(this: &T, patience: Patience) -> c_int {
    if is_on() { take::<T, false>(this, patience) } else { this.take(false, patience) }
}

#[inline(always)]
pub fn read<T: Observed>(this: &T, patience: Patience) -> c_int {
    if is_on() { take::<T, true>(this, patience) } else { this.take(true, patience) }
}

#[inline(always)]
pub fn unlock<T: Observed>(this: &T) -> c_int {
    const READ: bool = false;
    if !is_on() || profiled(this).is_some_and(|(recorder, lock)| !recorder.is_owed(lock)) {
        return this.release();
    }
    with_caller!(this, 0, ptr::null(), |_, _, caller| unlock_from(this, caller))
}

/// Follows a successful `init`, and returns 0.
#[inline(always)]
pub fn init<T: Observed>(this: &T) -> c_int {
    const READ: bool = false;
    if !is_on() {
        return 0;
    }
    with_caller!(this, 0, ptr::null(), |_, _, caller| init_from(this, caller))
}

/// Comes first in a `destroy`.
#[inline(always)]
pub fn destroy<T: Observed>(this: &T, is_held: bool) {
    const READ: bool = false;
    if is_held && is_on() {
        with_caller!(this, 0, ptr::null(), |_, _, caller| destroy_held_from(this, caller));
    }
}
