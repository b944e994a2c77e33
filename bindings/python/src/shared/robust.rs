//! A lock across processes that outlives its holder: libc's robust mutex.
//!
//! The kernel keeps one list of robust locks for each thread, and libc owns it, so only libc's
//! mutex can be told of a death.

use std::cell::UnsafeCell;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rlock_core::{Deadline, sys};

use super::segment::Content;
use super::{holds, namespace};
use crate::timeout::time_left;
use crate::wait::POLL_PERIOD;

/// How often a sleeper looks by itself, in case a waiter was killed just as it was woken. Each look
/// sends it to the back of the kernel's queue, so a longer period would starve main threads.
const PERIOD: Duration = POLL_PERIOD;

/// Every access to the atomics is relaxed: they are written under the mutex, and others read them
/// as hints.
#[repr(C)]
pub struct RobustLock {
    mutex: UnsafeCell<libc::pthread_mutex_t>,
    /// Where the holder has this lock mapped, or 0. A dead holder leaves it set.
    mapping: AtomicU64,
    process: AtomicU32,
    thread: AtomicU32,
    /// Set from the discovery of a death until the next holder's release.
    orphaned: AtomicU32,
}

// SAFETY: the mutex is only used through libc.
unsafe impl Sync for RobustLock {}

// SAFETY: integers, and a process-shared mutex.
unsafe impl Content for RobustLock {
    /// The two libraries lay their mutexes out differently.
    const KIND: u32 = if cfg!(target_env = "gnu") { 2 } else { 3 };

    fn admit(file: &File) -> io::Result<()> {
        namespace::admit(file)
    }

    /// The holder's list of robust locks runs through the mapping that it locked.
    fn is_referenced(&self) -> bool {
        self.mapping.load(Relaxed) == self.address()
            && self.process.load(Relaxed) == sys::process_id()
    }
}

impl RobustLock {
    /// For zeroed memory that nobody else uses yet.
    pub fn init(&self) -> io::Result<()> {
        let mut attributes = MaybeUninit::uninit();
        let attributes = attributes.as_mut_ptr();
        // SAFETY: the attributes are initialised first, and the mutex is not in use.
        let codes = unsafe {
            [
                libc::pthread_mutexattr_init(attributes),
                libc::pthread_mutexattr_setpshared(attributes, libc::PTHREAD_PROCESS_SHARED),
                libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST),
                libc::pthread_mutex_init(self.mutex.get(), attributes),
                libc::pthread_mutexattr_destroy(attributes),
            ]
        };
        let failure = codes.into_iter().find(|&code| code != 0);
        failure.map_or(Ok(()), |code| Err(io::Error::from_raw_os_error(code)))
    }

    fn address(&self) -> u64 {
        std::ptr::from_ref(self).addr() as u64
    }

    /// Takes in the result of a lock call, and returns whether the lock is now held.
    #[inline]
    fn settle(&self, code: i32) -> bool {
        if code == libc::EOWNERDEAD {
            self.orphaned.store(1, Relaxed);
            // SAFETY: held by this thread.
            unsafe { libc::pthread_mutex_consistent(self.mutex.get()) };
        } else if code != 0 {
            return false;
        }
        self.mapping.store(self.address(), Relaxed);
        self.process.store(sys::process_id(), Relaxed);
        self.thread.store(sys::thread_id(), Relaxed);
        true
    }

    #[inline]
    pub fn is_mine(&self) -> bool {
        self.thread.load(Relaxed) == sys::thread_id()
    }

    #[inline]
    fn unlock(&self) -> bool {
        self.mapping.store(0, Relaxed);
        self.thread.store(0, Relaxed);
        // SAFETY: an initialised mutex. Being robust, it refuses any thread but its holder.
        unsafe { libc::pthread_mutex_unlock(self.mutex.get()) == 0 }
    }

    /// Returns false unless this thread held the lock.
    #[inline]
    pub fn release(&self) -> bool {
        self.is_mine() && {
            self.orphaned.store(0, Relaxed);
            self.unlock().then(holds::remove).is_some()
        }
    }

    /// For the holder, when the greenlet that it held the lock for has ended.
    pub fn release_as_dead(&self) {
        self.orphaned.store(1, Relaxed);
        self.unlock().then(holds::remove);
    }

    /// Whether a live thread holds it. The news of a death is kept for the next holder.
    pub fn is_held(&self) -> bool {
        !(self.looks_free() || self.try_uncounted() && self.unlock())
    }

    pub fn follows_dead_owner(&self) -> bool {
        self.is_mine() && self.orphaned.load(Relaxed) != 0
    }

    #[cfg(target_env = "gnu")]
    fn lock_within(&self, time: Duration) -> i32 {
        unsafe extern "C" {
            fn pthread_mutex_clocklock(
                mutex: *mut libc::pthread_mutex_t,
                clock: libc::clockid_t,
                end: *const libc::timespec,
            ) -> i32;
        }
        let end = Deadline::after(time).to_timespec();
        // SAFETY: an initialised mutex, and a valid time.
        unsafe { pthread_mutex_clocklock(self.mutex.get(), libc::CLOCK_MONOTONIC, &end) }
    }

    #[cfg(not(target_env = "gnu"))]
    fn lock_within(&self, time: Duration) -> i32 {
        let clock = rlock_core::Clock::Realtime;
        let end = Deadline { clock, time: sys::now(clock) + time }.to_timespec();
        // SAFETY: an initialised mutex, and a valid time.
        unsafe { libc::pthread_mutex_timedlock(self.mutex.get(), &end) }
    }

    pub fn looks_free(&self) -> bool {
        self.mapping.load(Relaxed) == 0
    }

    #[inline]
    pub fn try_take(&self) -> bool {
        holds::add(|| self.try_uncounted())
    }

    #[inline]
    fn try_uncounted(&self) -> bool {
        // SAFETY: an initialised mutex.
        self.settle(unsafe { libc::pthread_mutex_trylock(self.mutex.get()) })
    }

    pub fn take_until(&self, deadline: Option<Deadline>) -> bool {
        loop {
            let left = deadline.map_or(Duration::MAX, time_left);
            if self.settle(self.lock_within(left.min(PERIOD))) {
                holds::note_waited_for();
                return true;
            }
            if left <= PERIOD {
                return false;
            }
        }
    }
}
