//! The hooks, through which the recorder and the race detectors hear of a lock.
//!
//! A lock keeps its own control flow. It opens a call with [`Hooks::acquiring`], and then reports
//! three edges:
//!
//! | hook | when |
//! | --- | --- |
//! | [`Acquire::before_wait`] | the lock is busy, and the thread is about to wait |
//! | [`Acquire::acquired`] | the call ends, with the lock or with an error |
//! | [`Hooks::releasing`] | the thread is about to unlock |
//!
//! No hook calls the lock back. Each lock is compiled twice, and in the copy with [`NO_HOOKS`] they
//! are empty. `waits.rs` has the hooks of conds, semaphores and the like.

pub mod sanitizers;
mod subject;
pub mod waits;

use core::sync::atomic::{AtomicI32, Ordering::AcqRel};

use libc::{EDEADLK, EOWNERDEAD, ETIMEDOUT, c_int};
use rlock_record::format::Access;
pub use rlock_record::switch::is_on;
use rlock_record::{BriefStack, Caller, Charge, Lock, Recorder, Spin, Wait};

use crate::args::Timeout;
pub use subject::*;

/// One call's hooks. With `ON`, a tool may be listening.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Hooks<const ON: bool = true>(pub Caller);

pub const NO_HOOKS: Hooks<false> = Hooks(Caller { address: 0, stack: 0 });

/// What a lock call asks for.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Mode {
    Exclusive,
    Shared,
    /// A mutex, at the end of a cond wait. The profile does not count that wait as contention.
    Retake,
}

/// A lock call under way.
#[derive(Default)]
#[must_use]
pub struct Acquire<'a, const ON: bool> {
    detected: Option<sanitizers::Acquire>,
    recorded: Option<Recorded<'a>>,
}

struct Recorded<'a> {
    recorder: Recorder,
    lock: Lock<'a>,
    access: Access,
    caller: Caller,
    has_deadline: bool,
    is_retake: bool,
    holds_are_seen: bool,
    unlock_switch: Option<(&'a AtomicI32, i32)>,
    stack: BriefStack,
    spin: Option<Spin>,
    wait: Option<Wait>,
}

/// An unlock under way.
#[must_use]
pub struct Release {
    detected: Option<sanitizers::Release>,
    charge: Option<(Recorder, Charge, Caller)>,
}

impl<const ON: bool> Hooks<ON> {
    /// The thread is about to ask for the lock. A recursive mutex reports only its outermost hold.
    #[inline(always)]
    pub fn acquiring<T: Subject>(self, this: &T, mode: Mode, timeout: Timeout) -> Acquire<'_, ON> {
        let (caller, blocks) = (self.0, matches!(timeout, Timeout::Never));
        let hold = sanitizers::Hold { is_shared: mode == Mode::Shared, may_give_up: !blocks };
        // The detector comes first here and last below, so that it ignores the recorder's accesses.
        let detected = self.is_detected(this).then(|| sanitizers::acquiring(this.into(), hold));
        let mut call = Acquire { detected: detected.flatten(), recorded: None };
        if let Some((recorder, lock)) = self.used(this) {
            let it = call.recorded.insert(Recorded {
                recorder,
                lock,
                access: if mode == Mode::Shared { this.shared_access() } else { Access::Exclusive },
                caller,
                has_deadline: matches!(timeout, Timeout::Until(..)),
                is_retake: mode == Mode::Retake,
                holds_are_seen: T::holds_are_seen(recorder),
                unlock_switch: this.unlock_switch().filter(|_| mode != Mode::Retake),
                stack: BriefStack::default(),
                spin: None,
                wait: None,
            });
            if it.holds_are_seen {
                recorder.acquiring(lock, it.access, blocks, caller, &mut it.stack);
            }
        }
        call
    }

    /// The thread is about to unlock. [`Release::released`] must follow the unlock.
    #[inline(always)]
    pub fn releasing(self, this: &impl Subject) -> Release {
        let announce = || sanitizers::releasing(this.into(), this.has_readers());
        let detected = self.is_detected(this).then(announce).flatten();
        let charge = match self.used(this) {
            Some((recorder, lock)) => {
                recorder.releasing(lock, self.0).map(|charge| (recorder, charge, self.0))
            }
            None => None,
        };
        Release { detected, charge }
    }

    /// The lock has been initialised, perhaps where another was.
    pub fn created(self, this: &impl Subject) {
        if self.is_detected(this) {
            sanitizers::create(this);
        }
        if let Some((recorder, lock)) = registered(this) {
            recorder.renew(lock, self.0);
        }
    }

    /// The program is destroying a lock that is held.
    pub fn destroying_held(self, this: &impl Subject) {
        if let Some((recorder, lock)) = self.used(this) {
            recorder.will_destroy_held(lock, self.0);
        }
    }

    /// The program is unlocking a lock, which may be free.
    #[inline(always)]
    pub fn check_unlock(self, this: &impl Subject, is_free: impl FnOnce() -> bool) {
        if ON
            && let Some((recorder, lock)) = checked(this)
            && is_free()
        {
            recorder.register(lock, self.0);
            recorder.will_unlock_free(lock, self.0);
        }
    }

    /// The program is locking or unlocking a mutex, which may have been destroyed.
    #[inline(always)]
    pub fn check_use(self, lock: Lock<'_>, is_destroyed: bool) {
        if ON
            && is_destroyed
            && let Some(recorder) = checker()
        {
            recorder.will_use_destroyed(lock, self.0);
        }
    }

    /// A cond wait is about to unlock a mutex, which may be free or another thread's.
    #[inline(always)]
    pub fn check_cond_wait(self, this: &impl Subject, is_free: impl FnOnce() -> bool) {
        if ON && let Some((recorder, lock)) = checked(this) {
            recorder.register(lock, self.0);
            recorder.will_release_to_wait(lock, is_free(), self.0);
        }
    }

    /// Whether there is a race detector, and it needs to hear of this lock from us.
    #[inline(always)]
    fn is_detected(self, this: &impl Subject) -> bool {
        ON && sanitizers::may_be_on() && sanitizers::register(this) && this.divert()
    }

    /// The lock as the recorder knows it. The first use of a lock gives it its label.
    #[inline(always)]
    fn used(self, this: &impl Subject) -> Option<(Recorder, Lock<'_>)> {
        let (recorder, lock) = if ON { registered(this)? } else { return None };
        recorder.register(lock, self.0);
        Some((recorder, lock))
    }
}

impl<const ON: bool> Acquire<'_, ON> {
    /// Whether anything listens to [`Self::before_wait`].
    #[inline(always)]
    pub fn times_waits(&self) -> bool {
        ON && self.recorded.is_some()
    }

    /// The thread is about to spin for a mutex. Most spins end sooner than a stack could be recorded,
    /// so the mutex calls [`Self::before_wait`] only once the spin has failed.
    #[inline(always)]
    pub fn before_spin(&mut self) {
        if ON && let Some(it) = &mut self.recorded {
            let spin = it.spin.insert(it.recorder.before_spin(it.lock, it.is_retake));
            if spin.is_recorded_in_full() {
                self.before_wait();
            }
        }
    }

    /// The thread is about to wait. The first call begins the wait.
    #[inline(always)]
    pub fn before_wait(&mut self) {
        if ON && let Some(it) = &mut self.recorded {
            let Recorded { recorder, lock, access, caller, has_deadline, is_retake, .. } = *it;
            if let Some(wait) = &mut it.wait {
                return recorder.spin_failed(wait);
            }
            // Before, for a holder that is about to unlock, and after, for one that has meanwhile
            // found no waiter. AcqRel: see `Mutex::choose_path`.
            let switch = it.unlock_switch;
            let hook_unlock = || switch.map(|(word, bit)| word.fetch_or(bit, AcqRel));
            hook_unlock();
            it.wait = Some(match &it.spin {
                Some(spin) => recorder.before_wait_after(spin, lock, has_deadline, caller),
                None => recorder.before_wait(lock, access, has_deadline, is_retake, caller),
            });
            hook_unlock();
        }
    }

    /// Ends the call, whose error code is `result`, and returns that.
    #[inline(always)]
    pub fn acquired(&mut self, result: c_int) -> c_int {
        if ON && let Some(it) = &mut self.recorded {
            let is_held = matches!(result, 0 | EOWNERDEAD);
            if let Some(wait) = it.wait.take() {
                it.recorder.after_wait(wait, is_held || result == ETIMEDOUT, is_held);
            } else if let Some(spin) = &it.spin {
                spin.end();
            }
            if matches!(result, EDEADLK | ETIMEDOUT) {
                it.recorder.refused(it.lock, it.caller);
            }
            if it.holds_are_seen && is_held {
                it.recorder.acquired(it.lock, it.access, it.caller, &it.stack);
            }
        }
        if ON && let Some(detected) = self.detected {
            detected.acquired(result == 0);
        }
        result
    }
}

impl Release {
    /// Does the slow part of the recording, which would lengthen the hold. The lock may be gone.
    #[inline(always)]
    pub fn released(self) {
        if let Some((recorder, charge, caller)) = self.charge {
            recorder.released(charge, caller);
        }
        if let Some(detected) = self.detected {
            detected.released();
        }
    }
}

#[inline(always)]
fn registered(this: &impl Subject) -> Option<(Recorder, Lock<'_>)> {
    let recorder = Recorder::get()?;
    Some((recorder, this.register(recorder)?))
}

/// As [`registered`], but only under `--check`.
#[inline]
fn checked(this: &impl Subject) -> Option<(Recorder, Lock<'_>)> {
    let recorder = checker()?;
    Some((recorder, this.register(recorder)?))
}

#[inline]
fn checker() -> Option<Recorder> {
    waits::recorder().filter(|recorder| recorder.checks())
}

/// A cond wait has unlocked this mutex, and will lock it again.
#[inline]
pub fn will_retake(this: &impl Subject) {
    if let Some((recorder, lock)) = checked(this) {
        recorder.will_retake(lock);
    }
}

/// A process-shared lock is being initialised.
#[inline]
pub fn will_share(this: &impl Subject) {
    if let Some(recorder) = checker() {
        recorder.will_share(address(this));
    }
}

/// A `destroy` has succeeded.
#[inline]
pub fn destroyed(this: &impl Subject) {
    sanitizers::destroy(this);
    if let Some((recorder, lock)) = checked(this) {
        recorder.destroyed(lock);
    }
}

/// The program has named the lock.
pub fn named(this: &impl Subject, name: &[u8]) {
    if let Some((recorder, lock)) = registered(this) {
        recorder.name(lock, name);
    }
}
