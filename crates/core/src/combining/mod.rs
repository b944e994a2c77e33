//! Flat combining over the mutex: its holder, the *combiner*, runs the waiters' functions for them,
//! so that the data stays in one cache. `policy.rs` decides whether to post a request and how long
//! to wait, and any answer is safe.
//!
//! A waiter posts its function in a slot of a static table. The slot's state is one of these:
//!
//! | state | meaning | who ends it |
//! | --- | --- | --- |
//! | `FREE` | | any waiter |
//! | `FILLING` | a waiter owns the slot, as it does in every state below | the owner |
//! | a mutex's address | posted | the owner withdraws it, or that mutex's holder claims it |
//! | `CLAIMED`, `ASLEEP` | a holder has it; and the owner sleeps | that holder |
//! | `DONE`, `REFUSED` | the function has run; or it will not | the owner |
//!
//! **No call is lost.** Nobody has to serve a request, and nobody sleeps on one that is unclaimed:
//! its owner withdraws it, and takes the lock like any other thread.
//!
//! **The mutex may be freed when the last call returns.** So a holder ends a request only once it
//! has claimed another, whose caller still needs the mutex, or has unlocked. And a waiter does not
//! touch the mutex while its request is posted, since its function may have run already.

#[cfg_attr(loom, path = "scripted.rs")]
mod policy;
#[cfg(not(loom))]
mod typed;

#[cfg(not(loom))]
pub use typed::CombiningMutex;

use core::ffi::{c_int, c_void};
use core::ptr;

use self::policy::Waiter;
use crate::mutex::Parts;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU32, AtomicU64};
use crate::sys::{self, ANY_CHANNEL, Cell, FutexWord};
use crate::wait::settings::{MAX_COMBINED_CALLS, SPIN};
use crate::wait::{budget, hash, poll};

const FREE: u64 = 0;
const FILLING: u64 = 1;
const CLAIMED: u64 = 2;
const ASLEEP: u64 = 3;
const DONE: u64 = 4;
const REFUSED: u64 = 5;

/// How many slots of the table one mutex can use: enough to keep a combiner busy.
const SLOTS_PER_MUTEX: u32 = if cfg!(loom) { 2 } else { 31 };
/// In [`Requests`]: calls are being combined.
const IN_USE: u32 = 1 << 31;

/// A function and its two arguments.
#[derive(Clone, Copy)]
pub struct Section(pub unsafe extern "C" fn(*mut c_void, *mut c_void), pub [*mut c_void; 2]);

impl Section {
    /// # Safety
    /// As for [`Requests::call`], and the mutex is held.
    #[inline]
    unsafe fn run(self) {
        let Self(function, [first, second]) = self;
        // SAFETY: the caller's promise.
        unsafe { function(first, second) };
    }
}

/// Returns this thread's `errno`, and sets it to `value`.
fn swap_errno(value: c_int) -> c_int {
    // SAFETY: libc gives each thread its own.
    unsafe { libc::__errno_location().replace(value) }
}

/// Two cache lines, since processors fetch them in pairs.
#[derive(Default)]
#[repr(C, align(128))]
struct Slot {
    state: AtomicU64,
    /// The function, and the stamp of the process that posted it.
    request: Cell<Option<(Section, u32)>>,
    /// The owner's `errno`. The function starts with it, and the owner gets the function's back.
    errno: Cell<c_int>,
}

// SAFETY: the state gives the cells to one thread at a time.
unsafe impl Sync for Slot {}

/// Shared by all mutexes. A waiter whose slot is in use takes the lock itself.
#[cfg(not(loom))]
static SLOTS: [Slot; 512] =
    [const { Slot { state: AtomicU64::new(FREE), request: Cell::new(None), errno: Cell::new(0) } };
        512];
#[cfg(loom)]
loom::lazy_static! {
    static ref SLOTS: [Slot; 2] = Default::default();
}

/// A model calls this before it starts threads. Creating the table later would order them.
#[cfg(loom)]
pub fn make_table() {
    let _ = SLOTS.len();
}

fn key(mutex: Parts<'_>) -> u64 {
    ptr::from_ref(mutex.word).addr() as u64
}

impl Slot {
    fn at(mutex: Parts<'_>, index: u32) -> &'static Self {
        let start = if cfg!(loom) { 0 } else { hash(mutex.word) };
        &SLOTS[(start + index as usize) % SLOTS.len()]
    }

    /// `announce` runs just before the request can be claimed.
    fn post(&self, mutex: Parts<'_>, section: Section, announce: impl FnOnce()) -> bool {
        // Acquire: the last owner is done with `request`.
        if self.state.compare_exchange(FREE, FILLING, Acquire, Relaxed).is_err() {
            return false;
        }
        self.request.set(Some((section, sys::process_stamp())));
        // SAFETY: libc gives each thread its own.
        self.errno.set(unsafe { *libc::__errno_location() });
        announce();
        // Release: publishes the request, and what its function will read.
        self.set(key(mutex), Release);
        true
    }

    /// The owner withdraws its request, or waits for it to end if it has been claimed. Frees the
    /// slot, and returns whether the function has run.
    fn withdraw_or_await(&self, mutex: Parts<'_>) -> bool {
        // Relaxed: the exchange decides. Release: for the next owner.
        if self.state.load(Relaxed) == key(mutex)
            && self.state.compare_exchange(key(mutex), FREE, Release, Relaxed).is_ok()
        {
            return false;
        }
        // Acquire: sees what the function wrote.
        let has_ended = || matches!(self.state.load(Acquire), DONE | REFUSED);
        if !poll(budget(0, SPIN.get()), has_ended) {
            // Relaxed: publishes nothing. If it fails, the request has ended.
            let _ = self.state.compare_exchange(CLAIMED, ASLEEP, Relaxed, Relaxed);
            while !has_ended() {
                sys::wait(&self.state, ASLEEP as u32, ANY_CHANNEL, None);
            }
        }
        // Relaxed: `has_ended` has acquired this value. Release, below: for the next owner.
        let has_run = self.state.load(Relaxed) == DONE;
        swap_errno(self.errno.get());
        self.set(FREE, Release);
        has_run
    }

    /// The holder of `mutex` takes the request in this slot, if there is one for that mutex.
    fn claim(&self, mutex: Parts<'_>) -> Option<Section> {
        // Acquire: sees the request. A load before the exchange would fetch the cache line twice.
        self.state.compare_exchange(key(mutex), CLAIMED, Acquire, Relaxed).ok()?;
        // A request from before a `fork` is the parent's.
        let request = self.request.get().filter(|&(_, stamp)| stamp == sys::process_stamp());
        if request.is_none() {
            self.end(REFUSED);
        }
        request.map(|(section, _)| section)
    }

    fn end(&self, outcome: u64) {
        // Release: publishes what the function wrote.
        if self.state.swap(outcome, Release) == ASLEEP {
            sys::wake(self.state.address(), 1, ANY_CHANNEL);
        }
    }

    /// loom does not order a plain store with a concurrent exchange, as hardware does.
    fn set(&self, state: u64, order: sys::atomic::Ordering) {
        if cfg!(loom) { _ = self.state.swap(state, order) } else { self.state.store(state, order) }
    }
}

/// Which of one mutex's slots may hold requests: a bit for each, and `IN_USE`. While it is 0, a
/// call just locks and unlocks, which C programs do inline.
///
/// A hint: any value is safe, so accesses are relaxed.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Requests(AtomicU32);

impl Requests {
    sys::zeroed_new! {}

    /// Returns once `section` has run with `mutex` held, on this thread or on another in this call.
    /// Either way it has this thread's `errno`. If this thread takes the lock, it calls
    /// `on_hold(true)` after that, and `on_hold(false)` before the unlock.
    ///
    /// # Safety
    /// `section` must be safe to run on any thread that holds `mutex`, and must return with it held.
    #[inline]
    pub unsafe fn call(&self, mutex: Parts<'_>, section: Section, on_hold: impl Fn(bool)) {
        sys::prefetch_for_write(self);
        // SAFETY: the caller's promise, and the lock is held where it must be.
        unsafe {
            if self.0.load(Relaxed) != 0 || !mutex.lock_fast() {
                return self.call_slow(mutex, section, on_hold);
            }
            on_hold(true);
            section.run();
            on_hold(false);
            mutex.unlock();
        }
    }

    /// The slow path: calls are being combined, or the mutex's fast path failed.
    ///
    /// # Safety
    /// As for [`Self::call`].
    #[inline(never)]
    pub unsafe fn call_slow(&self, mutex: Parts<'_>, section: Section, on_hold: impl Fn(bool)) {
        let mut waiter = Waiter::arrive();
        while !mutex.lock_if_unreserved() {
            let index = waiter.slot_index(self.0.load(Relaxed).count_ones());
            let Some(slot) =
                index.and_then(|index| self.post(mutex, section, index % SLOTS_PER_MUTEX))
            else {
                mutex.wait(None, &mut || ());
                break;
            };
            // Relaxed: `withdraw_or_await` decides.
            waiter.wait(|| slot.state.load(Relaxed) != key(mutex));
            if slot.withdraw_or_await(mutex) {
                return;
            }
        }
        on_hold(true);
        // SAFETY: the caller's promise, and the lock is held.
        waiter.run_own(|| unsafe { section.run() });
        sys::prefetch_for_write(self);
        // SAFETY: the lock is held.
        let (served, last) = unsafe { self.serve(mutex) };
        let combines = waiter.combines_after(served);
        if combines != (self.0.load(Relaxed) != 0) {
            self.0.swap(if combines { IN_USE } else { 0 }, Relaxed);
        }
        on_hold(false);
        // SAFETY: every function has returned.
        unsafe { mutex.unlock() };
        last.inspect(|slot| slot.end(DONE));
    }

    /// Runs the waiters' functions. Returns how many, and the last request, which the caller must
    /// end after it unlocks.
    ///
    /// # Safety
    /// This thread holds `mutex`.
    #[inline]
    unsafe fn serve(&self, mutex: Parts<'_>) -> (u64, Option<&'static Slot>) {
        let (mut served, mut last) = (0, None::<&Slot>);
        while self.0.load(Relaxed) & !IN_USE != 0 && served < MAX_COMBINED_CALLS.get() {
            let (mut posted, before) = (self.0.swap(IN_USE, Relaxed) & !IN_USE, served);
            while posted != 0 {
                let slot = Slot::at(mutex, posted.trailing_zeros());
                posted &= posted - 1;
                let Some(section) = slot.claim(mutex) else { continue };
                last.replace(slot).inspect(|earlier| earlier.end(DONE));
                let theirs = slot.errno.get();
                let ours = swap_errno(theirs);
                // SAFETY: its caller promised as in `call`, and waits until the request ends.
                unsafe { section.run() };
                // A needless write would take the cache line from the owner, who is polling it.
                match swap_errno(ours) {
                    new if new != theirs => slot.errno.set(new),
                    _ => {}
                }
                served += 1;
            }
            if served == before {
                break;
            }
        }
        (served, last)
    }

    fn post(&self, mutex: Parts<'_>, section: Section, index: u32) -> Option<&'static Slot> {
        // A request that is posted again often finds its bit still set.
        let announce = || {
            if self.0.load(Relaxed) & 1 << index == 0 {
                self.0.fetch_or(1 << index, Relaxed);
            }
        };
        Some(Slot::at(mutex, index)).filter(|slot| slot.post(mutex, section, announce))
    }
}
