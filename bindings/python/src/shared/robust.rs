//! A lock across processes that outlives its holder: libc's robust mutex, and three flags.
//!
//! The kernel keeps one list of robust locks for each thread, and libc owns it, so only libc's
//! mutex can be told of a death. Only a thread can hold that mutex, so when a holder's thread ends
//! and its process goes on, `LEFT_TO_PROCESS` takes the mutex's place.
//!
//! | mutex | `LEFT_TO_PROCESS` | the lock is |
//! | --- | --- | --- |
//! | free | clear | free |
//! | held | clear | held by that thread |
//! | either | set | held by a process, while its lifeline lasts. Whoever takes the mutex lets it go again |

use std::cell::UnsafeCell;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use rlock_core::Deadline;
use rlock_core::sys::{self, FutexWord, Wait};

use super::segment::Content;
use super::{lifeline, namespace};
use crate::timeout::time_left;
use crate::wait::{POLL_PERIOD, at_most};

/// How often a sleeper looks by itself, in case a waiter was killed just as it was woken.
pub const BACKSTOP_POLL: Duration = Duration::from_secs(1);

/// A holder has died, and nobody has repaired the data since.
const OWNER_DIED: u32 = 1;
const LEFT_TO_PROCESS: u32 = 2;
/// Beside `LEFT_TO_PROCESS`: the lifeline could not be set, so its absence proves nothing.
const NO_LIFELINE: u32 = 4;

/// The bits of a robust futex, which are the kernel's.
const FUTEX_WAITERS: u32 = 1 << 31;
const FUTEX_TID_MASK: u32 = (1 << 30) - 1;

/// Accesses to the atomics are relaxed unless marked: they are written under the mutex, and others
/// read them as hints.
#[repr(C)]
pub struct RobustLock {
    mutex: UnsafeCell<libc::pthread_mutex_t>,
    /// Where the holder has this lock mapped, or 0. A dead holder leaves it set.
    mapping: AtomicU64,
    process: AtomicU32,
    thread: AtomicU32,
    flags: AtomicU32,
}

// SAFETY: the mutex is only used through libc, and through its atomic futex word.
unsafe impl Sync for RobustLock {}

// SAFETY: integers, and a process-shared mutex.
unsafe impl Content for RobustLock {
    /// The two libraries lay their mutexes out differently.
    const KIND: u32 = if cfg!(target_env = "gnu") { 2 } else { 3 };

    fn admit(file: &File) -> io::Result<()> {
        namespace::admit(file)
    }

    /// The holder's list of robust locks, and its `Hold`, point into the mapping that it locked.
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

    /// The mutex's futex. glibc keeps it first, and musl second.
    fn word(&self) -> &AtomicU32 {
        let index = usize::from(cfg!(target_env = "musl"));
        // SAFETY: an aligned word of the mutex, which libc and the kernel only use atomically.
        unsafe { AtomicU32::from_ptr(self.mutex.get().cast::<u32>().add(index)) }
    }

    #[inline]
    fn try_mutex(&self) -> bool {
        // SAFETY: an initialised mutex.
        let code = unsafe { libc::pthread_mutex_trylock(self.mutex.get()) };
        if code == libc::EOWNERDEAD {
            // While a process has the lock, a thread that died with the mutex was only looking.
            let mark = |flags| (flags & LEFT_TO_PROCESS == 0).then_some(flags | OWNER_DIED);
            _ = self.flags.fetch_update(Relaxed, Relaxed, mark);
            // SAFETY: held by this thread.
            unsafe { libc::pthread_mutex_consistent(self.mutex.get()) };
        }
        code == 0 || code == libc::EOWNERDEAD
    }

    #[inline]
    fn unlock_mutex(&self) {
        // SAFETY: an initialised mutex. Being robust, it refuses any thread but its holder.
        unsafe { libc::pthread_mutex_unlock(self.mutex.get()) };
    }

    /// For the holder of the mutex: takes the lock, or else lets the mutex go.
    #[inline]
    fn enter(&self, token: u64) -> bool {
        // Acquire: pairs with `release_for_process`.
        let flags = self.flags.load(Acquire);
        if flags & LEFT_TO_PROCESS != 0 && !self.take_from_dead_process(flags, token) {
            self.unlock_mutex();
            return false;
        }
        self.mapping.store(self.address(), Relaxed);
        self.process.store(sys::process_id(), Relaxed);
        self.thread.store(sys::thread_id(), Relaxed);
        true
    }

    #[cold]
    fn take_from_dead_process(&self, flags: u32, token: u64) -> bool {
        let is_gone = flags & NO_LIFELINE == 0 && lifeline::is_gone(token);
        if is_gone {
            // A release clears the flag before the lifeline, so if this fails there was no death.
            // Acquire: as in `enter`.
            _ = self.flags.compare_exchange(flags, OWNER_DIED, Acquire, Acquire);
        }
        is_gone
    }

    #[inline]
    pub fn try_take(&self, token: u64) -> bool {
        self.try_mutex() && self.enter(token)
    }

    /// Returns false at the deadline, or after a signal. No signal would end libc's own wait, so this
    /// one sleeps on the futex itself, by the same protocol.
    pub fn take_until(&self, token: u64, deadline: Option<Deadline>) -> bool {
        // A thread that was woken must have the next unlock wake another.
        let (word, mut owes_wake) = (self.word(), false);
        loop {
            if self.try_mutex() {
                if std::mem::take(&mut owes_wake) {
                    word.fetch_or(FUTEX_WAITERS, Relaxed);
                }
                if self.enter(token) {
                    return true;
                }
                // The end of a lifeline wakes nobody.
                sys::nap(deadline.map_or(Duration::MAX, time_left).min(POLL_PERIOD));
            } else {
                let mark = |word| (word & FUTEX_TID_MASK != 0).then_some(word | FUTEX_WAITERS);
                if let Ok(seen) = word.fetch_update(Relaxed, Relaxed, mark) {
                    let marked = seen | FUTEX_WAITERS;
                    match sys::wait_shared(word, marked, at_most(BACKSTOP_POLL, deadline)) {
                        Wait::Retry if word.load(Relaxed) == marked => return false,
                        outcome => owes_wake = outcome == Wait::Woken,
                    }
                }
            }
            if deadline.is_some_and(|end| time_left(end).is_zero()) {
                if owes_wake {
                    sys::wake_shared(word.address(), 1);
                }
                return false;
            }
        }
    }

    /// For the thread that holds the lock.
    #[inline]
    pub fn release(&self, has_repaired: bool) {
        if has_repaired {
            self.flags.store(0, Relaxed);
        }
        self.mapping.store(0, Relaxed);
        self.thread.store(0, Relaxed);
        self.unlock_mutex();
    }

    /// For the thread that holds the lock, as it ends.
    pub fn leave_to_process(&self, has_lifeline: bool) {
        self.flags.fetch_or(LEFT_TO_PROCESS | if has_lifeline { 0 } else { NO_LIFELINE }, Relaxed);
        self.thread.store(0, Relaxed);
        self.unlock_mutex();
    }

    /// For any thread of the process that the lock was left to.
    pub fn release_for_process(&self, has_repaired: bool) {
        self.mapping.store(0, Relaxed);
        // Release: publishes the critical section, which no unlock of the mutex does here.
        self.flags.fetch_and(if has_repaired { 0 } else { OWNER_DIED }, Release);
    }

    /// For the holder.
    #[inline]
    pub fn owner_died(&self) -> bool {
        self.flags.load(Relaxed) & OWNER_DIED != 0
    }

    pub fn looks_free(&self) -> bool {
        self.mapping.load(Relaxed) == 0
    }

    /// Whether a live thread or process holds it.
    pub fn is_held(&self, token: u64) -> bool {
        !self.looks_free() && self.try_take(token).then(|| self.release(false)).is_none()
    }
}
