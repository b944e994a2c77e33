//! The mutex's fast paths while the profiler is the only tool.
//!
//! The profiler needs to know where each hold began, but only a few holds in full: those that it
//! times, and those that a thread waits for. Two bits of the mutex's `kind` say which this is:
//!
//! | `PROFILED` | `HOOKED` | a lock that need not wait | an unlock |
//! | --- | --- | --- | --- |
//! | no | yes | calls every hook | calls every hook |
//! | yes | yes | calls the profiler | calls every hook |
//! | yes | no | stores its caller, and now and then calls the profiler | calls nothing |
//!
//! A waiter sets `HOOKED`, and the next holder that finds no waiter clears it.

use core::sync::atomic::Ordering::{AcqRel, Relaxed};

use libc::c_int;
use rlock_record::{Caller, Recorder};

use super::{HOOKED, LIBC_KINDS, Mutex, PROFILED, TYPE};
use crate::args::Timeout;
use crate::hooks::{Mode, NO_HOOKS};
use crate::lock;
use crate::types::RLOCK_MUTEX_RECURSIVE;

impl Mutex {
    /// Every way out is a tail call, so that the usual one saves no registers.
    #[inline(always)]
    pub(super) fn lock_profiled(
        &self,
        timeout: Timeout,
        caller: Caller,
        with_hooks: impl FnOnce() -> c_int,
    ) -> c_int {
        let kind = self.kind.load(Relaxed);
        if kind & (PROFILED | LIBC_KINDS) != PROFILED {
            return with_hooks();
        }
        if kind & TYPE == RLOCK_MUTEX_RECURSIVE {
            if self.raw_of(kind).is_locked() {
                return self.lock_again_or_wait(timeout, caller);
            } else if !self.raw_of(kind).lock_fast() {
                return with_hooks();
            }
            self.count.store(1, Relaxed);
        } else if !self.raw_of(kind).lock_fast() {
            return with_hooks();
        }
        if kind & HOOKED != 0 || !Recorder::skips_hold(self.described(), caller) {
            return self.own_and_tell(caller);
        }
        self.own();
        0
    }

    #[inline(never)]
    extern "C" fn lock_again_or_wait(&self, timeout: Timeout, caller: Caller) -> c_int {
        if self.is_mine() {
            return self.acquire_ours(RLOCK_MUTEX_RECURSIVE, Mode::Exclusive, timeout, NO_HOOKS);
        }
        lock::acquire_with_hooks(self, Mode::Exclusive, timeout, caller)
    }

    #[inline(never)]
    extern "C" fn own_and_tell(&self, caller: Caller) -> c_int {
        self.own();
        if let Some(profiler) = Recorder::get() {
            profiler.acquired_at_once(self.described(), caller);
            self.choose_path(profiler);
        }
        0
    }

    /// For a new holder: sends its unlock to the hooks if the profiler needs that, and else not.
    #[inline(always)]
    pub(super) fn choose_path(&self, profiler: Recorder) {
        let (kind, is_needed) =
            (self.kind.load(Relaxed), || profiler.needs_release(self.described()));
        if kind & (HOOKED | PROFILED) != PROFILED && !is_needed() {
            // AcqRel: a waiter registers and then sets `HOOKED`. If this undoes that, then
            // `is_needed` below sees the waiter.
            self.kind.swap(kind & !HOOKED | PROFILED, AcqRel);
        }
        if self.kind.load(Relaxed) & HOOKED == 0 && is_needed() {
            self.kind.fetch_or(HOOKED, Relaxed);
        }
    }
}
