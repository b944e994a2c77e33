//! How a lock describes itself to the hooks.

use core::ptr;
use core::sync::atomic::AtomicI32;

use rlock_record::format::{Access, Kind};
use rlock_record::{Entry, Lock, Recorder, SharedTables};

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

/// The preload library's linker script exports this.
#[unsafe(export_name = "rlock_entry_tables")]
static TABLES: SharedTables = SharedTables::OURS;

/// Describes a lock of libc's. If the process has the preload library, only that records it, because
/// any other copy's call to libc arrives there too. `traits` are for [`Recorder::classify`].
#[inline(always)]
pub fn in_libc<T>(lock: &T, kind: Kind, traits: u32, recorder: Recorder) -> Option<Lock<'static>> {
    // It returns registers. A whole `Lock` would go through memory, for the library's own locks too.
    #[cold]
    fn entry(address: u64, kind: Kind, traits: u32, recorder: Recorder) -> Option<Entry> {
        let is_last = rlock_interpose::is_preload() || SharedTables::preloaded().is_none();
        let entry = is_last.then(|| recorder.shareable_entry_at(address))??;
        recorder.classify(entry.lock(kind), traits);
        Some(entry)
    }
    Some(entry(address(lock), kind, traits, recorder)?.lock(kind))
}
