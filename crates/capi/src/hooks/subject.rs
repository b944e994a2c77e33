//! How a lock describes itself to the hooks.

use core::ptr;
use core::sync::atomic::AtomicI32;

use rlock_record::format::{Access, Kind};
use rlock_record::{Identity, Lock, Recorder, Site};

pub trait Subject: Sized {
    /// False if an inline unlock may bypass the hooks. Then only waits are recorded.
    #[inline]
    fn holds_are_seen(_: Recorder) -> bool {
        true
    }

    /// Disables the lock's fast path, so that the recorder sees every call. `None` for a lock that
    /// cannot be recorded.
    fn register(&self, recorder: Recorder) -> Option<Lock<'_>>;

    /// Disables the fast path for a race detector. False for a lock of libc's, which the detector
    /// sees by itself.
    fn divert(&self) -> bool {
        true
    }

    /// If the lock's unlock can bypass the profiler: a word, and the bit there that prevents that.
    #[inline]
    fn unlock_switch(&self) -> Option<(&AtomicI32, i32)> {
        None
    }

    /// Whether this lock's readers pass a waiting writer.
    #[inline]
    fn shared_access(&self) -> Access {
        Access::Shared
    }

    /// Asked by a holder.
    fn has_readers(&self) -> bool {
        false
    }
}

pub fn address<T>(object: &T) -> u64 {
    ptr::from_ref(object).addr() as u64
}

/// Describes a lock that has room for its identity, but not for the place where it was taken.
#[inline]
pub fn with_identity<'a, T>(lock: &T, kind: Kind, identity: &'a Identity) -> Lock<'a> {
    Lock { address: address(lock), kind, identity, site: Site::at(address(lock)), owner: None }
}

/// Describes a lock that has no room for either.
#[inline]
pub fn by_address<T>(lock: &T, kind: Kind, recorder: Recorder) -> Option<Lock<'static>> {
    Some(with_identity(lock, kind, recorder.identity_at(address(lock))?))
}

/// Describes a lock of libc's. Only the preload library records it, because any other copy's call
/// to libc arrives there too. `traits` are for [`Recorder::classify`].
#[inline(always)]
pub fn in_libc<T>(lock: &T, kind: Kind, traits: u32, recorder: Recorder) -> Option<Lock<'static>> {
    // It returns a register. A whole `Lock` would go through memory, for the library's own locks too.
    #[cold]
    fn identity<T>(lock: &T, kind: Kind, traits: u32, it: Recorder) -> Option<&'static Identity> {
        let lock = rlock_interpose::is_preload().then(|| by_address(lock, kind, it))??;
        it.classify(lock, traits);
        Some(lock.identity)
    }
    Some(with_identity(lock, kind, identity(lock, kind, traits, recorder)?))
}
