//! The two futex words on which glibc's own calls sleep, should any be made on this lock.
//!
//! rlock keeps them as glibc would, so its unlock wakes glibc's waiters.
//! They publish no data, and the lock's word orders their writers, so every access is relaxed.

use core::time::Duration;

use super::state::{GLIBC_WRITERS, HANDED_OVER};
use crate::Deadline;
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sys::{self, ANY_CHANNEL, Address, EVERYONE, FutexWord, Wait};

/// In either word, beside its 0 or 1: a thread may sleep on it.
const USED: u32 = 2;

#[derive(Debug, Default)]
#[repr(C)]
pub struct Futexes {
    /// 1 in a write phase. Readers sleep on it then, and otherwise the writer that is next.
    phase: AtomicU32,
    /// 1 while a writer has claimed the lock. Other writers sleep on it.
    claim: AtomicU32,
}

/// The wakes that glibc's waiters need once a write lock is released.
#[derive(Clone, Copy)]
pub struct Wakes {
    phase: Address,
    claim: Address,
    pub has_writers: bool,
}

impl Futexes {
    /// Call this just after taking the write lock.
    #[inline]
    pub fn begin_write(&self) {
        self.phase.store(1, Relaxed);
        self.claim.store(1, Relaxed);
    }

    /// Call this just before releasing the write lock. glibc's waiters spin until the release.
    #[inline]
    pub fn end_write(&self) -> Wakes {
        // This may wipe out a reader's `USED`, but the lock's word counts that reader.
        self.phase.store(0, Relaxed);
        let has_writers = self.claim.swap(0, Relaxed) & USED != 0;
        Wakes { phase: self.phase.address(), claim: self.claim.address(), has_writers }
    }

    /// Tells glibc's waiters that a reader has changed the phase in the lock's word. They cannot
    /// proceed before this, so the lock has not been freed.
    #[cold]
    pub fn announce_phase(&self, is_write_phase: bool) {
        let address = self.phase.address();
        if self.phase.swap(is_write_phase.into(), Relaxed) & USED != 0 {
            sys::wake(address, EVERYONE, ANY_CHANNEL);
        }
    }
}

/// Naps while `state` shows a writer of glibc's, because its unlock would not wake this thread.
#[cold]
pub fn wait_for_writer(state: u64, nap: Duration, deadline: Option<Deadline>) -> Wait {
    if state & (HANDED_OVER | GLIBC_WRITERS) == HANDED_OVER {
        // glibc took rlock's bits in the word for a count of its own writers.
        sys::abort("rlock: glibc's and rlock's calls have met on a rwlock that prefers writers\n");
    }
    if deadline.is_some_and(sys::has_passed) {
        return Wait::TimedOut;
    }
    sys::nap(nap);
    Wait::Retry
}

impl Wakes {
    pub fn make(self, has_readers: bool) {
        if has_readers {
            sys::wake(self.phase, EVERYONE, ANY_CHANNEL);
        }
        if self.has_writers {
            sys::wake(self.claim, 1, ANY_CHANNEL);
        }
    }
}
