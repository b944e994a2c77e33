//! The mutex's fast paths while the checker is the only tool.
//!
//! A call that need not wait makes the same calls to the recorder as any other. But it keeps no
//! state for a wait, a race detector or the profiler, and keeping that costs as much as the check.

use core::sync::atomic::Ordering::Relaxed;

use libc::c_int;
use rlock_record::format::Access;
use rlock_record::{BriefStack, Caller, Recorder};

use super::{HOOKED, LIBC_KINDS, Mutex, TYPE};
use crate::args::Timeout;
use crate::hooks::{self, Mode, NO_HOOKS};
use crate::lock;
use crate::types::RLOCK_MUTEX_RECURSIVE;

impl Mutex {
    /// Whether the checker is the only tool, and has seen this mutex before.
    #[inline(always)]
    pub(super) fn is_only_checked(&self) -> bool {
        Recorder::checker_alone().is_some()
            && self.kind.load(Relaxed) & (HOOKED | LIBC_KINDS) == HOOKED
    }

    #[inline(never)]
    pub(super) extern "C" fn lock_checked(&self, timeout: Timeout, caller: Caller) -> c_int {
        let kind = self.kind.load(Relaxed);
        let (raw, is_recursive) = (self.raw_of(kind), kind & TYPE == RLOCK_MUTEX_RECURSIVE);
        if !raw.is_locked()
            && let Some(checker) = Recorder::checker_alone()
        {
            let (lock, mut stack) = (self.described(), BriefStack::default());
            let is_blocking = matches!(timeout, Timeout::Never);
            checker.register(lock, caller);
            checker.acquiring(lock, Access::Exclusive, is_blocking, caller, &mut stack);
            if raw.lock_if_unreserved() {
                self.own();
                if is_recursive {
                    self.count.store(1, Relaxed);
                }
                checker.acquired(lock, Access::Exclusive, caller, &stack);
                return 0;
            }
        } else if is_recursive && self.is_mine() {
            return self.acquire_ours(RLOCK_MUTEX_RECURSIVE, Mode::Exclusive, timeout, NO_HOOKS);
        }
        lock::acquire_with_hooks(self, Mode::Exclusive, timeout, caller)
    }

    /// Ends the outermost hold. Any unlock that could be a misuse goes on to the hooks, by a tail call.
    #[inline(never)]
    pub(super) extern "C" fn unlock_checked(&self) -> c_int {
        let drop_hold = |checker: Recorder| checker.drop_hold(hooks::address(self));
        if self.is_mine() && Recorder::checker_alone().is_some_and(drop_hold) {
            if self.kind.load(Relaxed) & TYPE == RLOCK_MUTEX_RECURSIVE {
                self.count.store(0, Relaxed);
            }
            return self.unlock_word();
        }
        lock::unlock(self)
    }
}
