//! The calls that a lock makes. One use of a lock passes these edges, in this order:
//!
//! 1. [`Recorder::register`] and [`Recorder::acquiring`];
//! 2. if the lock is taken, [`Recorder::before_wait`] and [`Recorder::after_wait`]. A mutex begins
//!    with [`Recorder::before_spin`];
//! 3. [`Recorder::acquired`];
//! 4. [`Recorder::releasing`], and then perhaps [`Recorder::released`].
//!
//! The hooks for misuse are in `check/misuse.rs`, and those for other waits in `waits/other.rs`.

use core::sync::atomic::Ordering::{Acquire, Release};

use rlock_core::sys::ticks;

use crate::format::{Access, BRIEF_FRAMES, NAME_BYTES, is_shared_address};
use crate::lock::Lock;
use crate::maps;
use crate::profile::{Charge, Countdown, Spin, WaitStart};
use crate::recorder::Recorder;
use crate::stack::{BriefStack, Caller};
use crate::waits::Wait;

/// The edges of a lock call.
impl Recorder {
    /// Comes before any other call on a lock. The first time, it notes where that was.
    #[inline(always)]
    pub fn register(self, lock: Lock<'_>, caller: Caller) {
        // Acquire: a lock with a label has its serial.
        if lock.identity.label.load(Acquire) == 0 {
            self.set_label(lock, self.stack::<BRIEF_FRAMES>(caller));
        }
    }

    /// The thread is about to ask for a lock. A call that `is_blocking` has no time-out. `stack` is
    /// for [`Self::acquired`], and is read now so as not to lengthen the hold.
    #[inline(always)]
    pub fn acquiring(
        self,
        lock: Lock<'_>,
        access: Access,
        is_blocking: bool,
        caller: Caller,
        stack: &mut BriefStack,
    ) {
        if self.checks() {
            stack.read(caller);
            if is_blocking {
                self.note_order(lock.address, lock.what(access).pack(), caller, stack);
            }
        }
    }

    /// The thread is about to spin for a mutex.
    #[inline]
    pub fn before_spin(self, lock: Lock<'_>, is_retake: bool) -> Spin {
        self.begin_spin(lock, is_retake)
    }

    /// The lock is taken, and the thread is about to wait.
    pub fn before_wait(
        self,
        lock: Lock<'_>,
        access: Access,
        has_time_out: bool,
        is_retake: bool,
        caller: Caller,
    ) -> Wait {
        let start = WaitStart { since: ticks(), skipped: 0, has_time_out, is_retake };
        self.begin_wait(lock, access, start, caller)
    }

    /// [`Self::before_wait`], for a wait that began with `spin`.
    pub fn before_wait_after(
        self,
        spin: &Spin,
        lock: Lock<'_>,
        has_time_out: bool,
        caller: Caller,
    ) -> Wait {
        let Spin { since, is_retake, skipped, .. } = *spin;
        let start = WaitStart { since, skipped: skipped.unwrap_or(0), has_time_out, is_retake };
        self.begin_wait(lock, Access::Exclusive, start, caller)
    }

    /// The spin has failed, in a wait that was recorded from its start.
    #[inline]
    pub fn spin_failed(self, wait: &mut Wait) {
        wait.timed.cancel_sample();
    }

    /// The wait is over. `waited` is false if the call failed without waiting.
    #[inline]
    pub fn after_wait(self, wait: Wait, waited: bool, acquired: bool) {
        self.end_wait(wait, waited, acquired);
    }

    /// The thread has just taken the lock.
    #[inline(always)]
    pub fn acquired(self, lock: Lock<'_>, access: Access, caller: Caller, stack: &BriefStack) {
        if self.checks() {
            self.note_hold(lock.address, lock.what(access).pack(), stack);
        }
        if self.profiles() {
            self.begin_hold(lock, access, caller);
            if is_shared_address(lock.address) {
                self.share(lock);
                self.publish_holder(lock);
            }
        } else {
            self.set_site(lock, caller.address as u64);
        }
    }

    /// Comes before the unlock, since the lock may be freed after it. Any result goes to
    /// [`Self::released`] afterwards, so that the work does not lengthen the hold.
    #[inline(always)]
    pub fn releasing(self, lock: Lock<'_>, caller: Caller) -> Option<Charge> {
        if self.checks() && !self.drop_hold(lock.address) {
            self.drop_unknown_hold(lock, caller);
        }
        if self.profiles() { self.take_charge(lock) } else { None }
    }

    /// Follows the unlock that [`Self::releasing`] returned `charge` for.
    #[inline]
    pub fn released(self, charge: Charge, caller: Caller) {
        self.add_charge(charge, caller);
    }
}

/// Shorter hooks, for a registered mutex while [`Recorder::profiler_alone`] holds. Only the mutex's
/// holder calls them.
impl Recorder {
    /// Notes a hold that began with no wait, and that no thread waits for. If it returns false, it
    /// has done nothing, and [`Self::acquired_at_once`] must follow.
    #[inline(always)]
    pub fn skips_hold(lock: Lock<'_>, caller: Caller) -> bool {
        let site = caller.address as u64;
        let is_skipped = maps::is_noted(site) && Countdown::of(lock).skip();
        if is_skipped {
            lock.site.set(site);
        }
        is_skipped
    }

    /// All the edges of a lock call that did not wait.
    #[inline(always)]
    pub fn acquired_at_once(self, lock: Lock<'_>, caller: Caller) {
        self.begin_counted_hold(lock, caller);
    }

    /// Whether the unlock must call [`Self::releasing`]. It also must once a thread begins to wait.
    #[inline(always)]
    pub fn needs_release(self, lock: Lock<'_>) -> bool {
        self.entry(lock).is_some_and(|entry| {
            entry.has_waiters() || self.has_open_hold(lock) || Countdown::of(lock).is_unplanned()
        })
    }
}

/// What else the library tells of its locks.
impl Recorder {
    /// The program has initialised a lock, perhaps where another was.
    pub fn renew(self, lock: Lock<'_>, caller: Caller) {
        if self.checks() {
            self.forget_hold(lock);
        }
        lock.identity.reset();
        self.register(lock, caller);
    }

    /// `name` is cut to [`NAME_BYTES`].
    pub fn name(self, lock: Lock<'_>, name: &[u8]) {
        self.set_label(lock, self.text(&name[..name.len().min(NAME_BYTES)]));
    }

    #[inline]
    fn set_label(self, lock: Lock<'_>, label: u16) {
        if self.checks() {
            self.give_serial(lock);
        }
        // Release: for `register`.
        lock.identity.label.store(label, Release);
    }

    /// Notes that this process leaves a family of locks to libc; see [`Recording::left_to_libc`].
    pub fn note_left_to_libc(self, family: usize, verdict: u64) {
        self.file.left_to_libc[family].set(verdict);
    }
}
