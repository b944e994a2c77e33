//! The decider. docs/reference/glibc.md has its rules as tables.
//!
//! rlock and glibc can both work on one mutex, spin lock or semaphore. Any other object must have one
//! of them to itself, so its family is rlock's only if that holds for all the code that could share it.

use crate::calls::{Families, Family};
use crate::survey::{Callers, Definers, Role};
use crate::verdict::{Reason, Verdict};

/// What the modules do not show.
#[derive(Clone, Copy, Default)]
pub struct Circumstances {
    /// `RLOCK_DISABLE` is set.
    pub is_disabled: bool,
    /// A race detector or the recorder is on. It would misjudge a mutex of which it saw only some calls.
    pub has_tool: bool,
    /// ThreadSanitizer's wrappers would announce each lock, and then `librlock.so` would again.
    pub has_tsan: bool,
}

impl Circumstances {
    /// Whether `RLOCK_DISABLE` counts as set with this value.
    pub fn disables(value: &[u8]) -> bool {
        !matches!(value, [] | [b'0'])
    }
}

const GLIBC: bool = cfg!(target_env = "gnu");

/// `callers` is slow, and the preload library seldom needs it.
pub fn decide(
    definers: &Definers,
    callers: impl FnOnce() -> Callers,
    given: Circumstances,
) -> Verdict {
    use Family::*;
    let is_preload = definers.role == Role::Preload;
    if GLIBC && definers.has_other_libc {
        return Verdict::new(is_preload, false, |_| Reason::OtherLibc);
    }
    if definers.has_other_preload && !is_preload {
        return Verdict::new(false, false, |_| Reason::Forwarded);
    }
    // A wrapper ahead of the preload library calls on to it. Any other may go straight to libc.
    let wrappers = definers.wrapped_before | definers.wrapped_after;
    let wrapped = if is_preload { definers.wrapped_after } else { wrappers };
    let is_plain =
        is_preload && !definers.is_behind_libc && !given.is_disabled && wrapped == Families::NONE;
    let callers = if is_plain { Callers::default() } else { callers() };
    let has_filter = definers.role == Role::SharedLibrary && definers.has_filter;
    let serves_all = !definers.is_behind_libc
        && (is_preload || (has_filter && callers.is_rebuilt && !given.has_tsan));

    let mixes_mutexes = GLIBC && !given.has_tool;
    // Unless libc can work on our mutex, its cond cannot wait on one, so the two go together.
    let has = |set: Families, family| match family {
        Mutex | Cond if !mixes_mutexes => set.has(Mutex) || set.has(Cond),
        _ => set.has(family),
    };
    let pthreads = |family| {
        let mixes = family == Spin || (family == Mutex && mixes_mutexes);
        let is_renamed = has(callers.renamed, family);
        let is_ours = callers.is_rebuilt || is_renamed;
        // Calls to librlock.a leave no imports.
        let may_be_ours = is_ours || definers.role == Role::Archive;
        let is_shared = has(callers.untouched, family);
        // The preload library passes a wrapper's conds on, with a proxy mutex; see capi's libc_cond.rs.
        let is_in_front = is_preload && serves_all;
        let is_wrapped = if is_in_front { wrapped.has(family) } else { has(wrapped, family) };
        let is_wrapped = is_wrapped || (family == Cond && wrapped.has(Mutex));
        let reason = match family {
            _ if given.is_disabled => Reason::Disabled,
            Cond if is_wrapped && is_in_front && !wrapped.has(Mutex) => Reason::WrappedConds,
            _ if is_wrapped => Reason::Wrapped,
            _ if is_in_front => Reason::Preloaded,
            _ if serves_all => Reason::Rebuilt,
            _ if !is_shared && is_ours => Reason::Unshared,
            _ if !is_shared && may_be_ours => Reason::OwnNames,
            _ if !is_shared => Reason::Unused,
            _ if mixes && may_be_ours => Reason::Mixed,
            _ if callers.is_rebuilt => Reason::Shared,
            _ => Reason::NotRebuilt,
        };
        if !reason.enters_rlock() && is_renamed && !mixes { Reason::OwnNames } else { reason }
    };
    Verdict::new(is_preload, serves_all, |family| match family {
        Mutex | Cond | RwLock | Barrier | Spin | Once => pthreads(family),
        Semaphore | Join if given.is_disabled => Reason::Disabled,
        Semaphore | Join if !(is_preload && serves_all) => Reason::NotPreloaded,
        Semaphore if wrappers.has(Semaphore) => Reason::Wrapped,
        // ThreadSanitizer runs a signal handler at once only in a wait that it wraps itself, and a
        // program may be waiting for its handler's post.
        Semaphore if definers.sanitized.has(Semaphore) => Reason::Sanitizer,
        Semaphore | Join => Reason::Preloaded,
        _ if wrapped.has(family) => Reason::Wrapped,
        _ if !serves_all => Reason::NotRebuilt,
        C11Once => pthreads(Once),
        // `cnd_wait` must go where `pthread_cond_wait` goes. Either way suits the mutex.
        C11Mutex if pthreads(Cond) == Reason::WrappedConds => pthreads(Mutex),
        C11Mutex => pthreads(Cond),
    })
}
