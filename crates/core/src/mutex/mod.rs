//! The mutex: glibc's lock word, and a short queue of spinners that lets most unlocks skip the
//! wake.
//!
//! | bytes | field | holds |
//! | --- | --- | --- |
//! | 0 to 3 | `word` | the state, below. Waiters sleep on it, in the kernel's futex queue |
//! | 4 | `spinners` | the queue of spinning threads, and whether a wake is pending (`spinners.rs`) |
//! | 5 | `flags` | the fast path's switch, the fairness flags, and failed spins (`hints.rs`) |
//! | 6 and 7 | `acquisitions` | a wrapping count, from which a waiter learns how fast the lock changes hands |
//!
//! | word | meaning | glibc's unlock | this unlock |
//! | --- | --- | --- | --- |
//! | `FREE` | | | |
//! | `HELD` | | | |
//! | `CONTENDED` | held, and a thread may be asleep | wakes one | wakes one |
//! | `COVERED` | the same, but a spinner has taken over the job of waking it | wakes one | |
//!
//! Without `COVERED` this is glibc's algorithm, so any call may be glibc's own. With it, a busy
//! lock keeps only a few threads awake, and makes no system call. Letting every waiter spin and
//! every unlock wake would cost several times the CPU, and be no faster than glibc.
//!
//! **No wake is lost.** A thread that is woken, or that writes `COVERED`, has a *pending wake*: it
//! must later write `CONTENDED`, so that an unlock wakes the next sleeper. It may pass that job
//! only to a spinner that joined the queue after it. Nobody parks on `HELD`, because the word can
//! return to `HELD` with no wake pending. So a sleeper needs no timer, and timers would wake a
//! large crowd often enough to slow the lock.
//!
//! **No waiter is indispensable.** There is no hand-off, because a waiter that was stopped or
//! cancelled would keep the lock for ever. So a free lock can always be taken. If a waiter stops
//! for good with the wake pending, the next thread to park writes `CONTENDED`, as in glibc.
//!
//! This file and `spinners.rs` are the protocol. `policy.rs` chooses each [`Step`], and any choice
//! is safe.

#[cfg(not(loom))]
pub(crate) mod fairness;
pub(crate) mod hints;
#[cfg_attr(loom, path = "scripted.rs")]
mod policy;
mod spinners;
#[cfg(not(loom))]
mod stay_away;

use self::policy::Waiter;
use self::spinners::{Spinners, Ticket};
use crate::Deadline;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU32, compiler_fence};
use crate::sys::{self, ANY_CHANNEL, FutexWord, Wait, hint};

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;
const COVERED: u32 = 3;

/// The values that are compiled into C programs, by their names in `rlock.h`.
#[doc(hidden)]
pub const INLINED: [(&str, u32); 4] = [
    ("HELD", HELD),
    ("CONTENDED", CONTENDED),
    ("OPEN", hints::OPEN as u32),
    ("RESERVED", hints::RESERVED as u32),
];

/// What a waiter does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    /// Take the lock if it is free.
    Take,
    /// Go to the back of the queue of spinners, which is then cut to this length from the front.
    Join(u8),
    /// Sleep, and leave the pending wake to later spinners if there are any.
    ParkCovered,
    /// Mark the lock `CONTENDED` and sleep, or take the lock if it is free.
    Park,
}

/// The four bytes of a mutex that rlock adds to glibc's lock word.
#[derive(Debug, Default)]
#[repr(C, align(4))]
pub struct Waiters {
    spinners: Spinners,
    flags: hint::atomic::AtomicU8,
    acquisitions: hint::atomic::AtomicU16,
}

/// A mutex of 8 bytes, for the threads of one process.
#[derive(Debug, Default)]
#[repr(C)]
pub struct RawMutex {
    word: AtomicU32,
    waiters: Waiters,
}

impl RawMutex {
    sys::zeroed_new! {
        /// An unlocked mutex.
    }

    #[inline]
    pub fn parts(&self) -> Parts<'_> {
        Parts { word: &self.word, waiters: &self.waiters }
    }

    #[inline]
    pub fn lock(&self) {
        self.lock_until(None);
    }

    /// Returns false if the deadline passed first.
    #[inline]
    pub fn lock_until(&self, deadline: Option<Deadline>) -> bool {
        self.parts().lock_fast() || self.parts().lock_slow(deadline)
    }

    /// Fails only if the lock is held.
    #[inline]
    pub fn try_lock(&self) -> bool {
        self.parts().try_lock()
    }

    /// # Safety
    /// As for [`Parts::unlock`].
    #[inline]
    pub unsafe fn unlock(&self) {
        // SAFETY: the caller's promise.
        unsafe { self.parts().unlock() };
    }

    pub fn is_locked(&self) -> bool {
        self.parts().is_locked()
    }
}

/// References to a mutex's two halves, which are not adjacent in a recursive `pthread_mutex_t`.
#[derive(Clone, Copy)]
pub struct Parts<'a> {
    pub word: &'a AtomicU32,
    pub waiters: &'a Waiters,
}

impl Parts<'_> {
    /// One attempt at the uncontended case, like the one that `rlock.h` inlines. It also fails on a
    /// free lock that is new, diverted or reserved (see `hints.rs`). It does not defer to spinners,
    /// which would gain nothing.
    #[inline]
    pub fn lock_fast(self) -> bool {
        sys::prefetch_for_write(self.word);
        if !self.waiters.is_open() {
            return false;
        }
        // Relaxed: there is no other thread, and starting one synchronises.
        if sys::single_threaded() && self.word.load(Relaxed) == FREE {
            self.word.store(HELD, Relaxed);
            // A signal handler that tries the lock must find it held.
            compiler_fence(Acquire);
            return true;
        }
        self.take(HELD)
    }

    /// Takes a free lock, unless it is reserved for a starving waiter.
    #[inline]
    pub fn lock_if_unreserved(self) -> bool {
        !self.is_locked() && policy::may_barge(self) && self.take(HELD)
    }

    /// Fails only if the lock is held.
    #[inline]
    pub fn try_lock(self) -> bool {
        !self.is_locked() && self.take(HELD)
    }

    /// The slow path, after [`Self::lock_fast`] has failed. Returns false if the deadline passed
    /// first.
    #[cold]
    pub fn lock_slow(self, deadline: Option<Deadline>) -> bool {
        self.lock_if_unreserved() || self.wait(deadline, &mut || ())
    }

    /// Waits for the lock and takes it, or returns false if the deadline passed first. Calls
    /// `on_long_wait`, perhaps more than once, before the thread sleeps or when it has spun for
    /// long.
    #[inline(never)]
    pub fn wait(self, deadline: Option<Deadline>, on_long_wait: &mut dyn FnMut()) -> bool {
        let spinners = &self.waiters.spinners;
        let mut waiter = Waiter::arrive(self, deadline.is_some(), on_long_wait);
        let mut ticket = spinners.join(Waiter::max_spinners(), false);
        loop {
            let sleep = match waiter.next(ticket) {
                Step::Join(length) => {
                    ticket = spinners.join(length, false);
                    continue;
                }
                Step::Take if self.take_as_spinner(ticket, || waiter.wakes_a_sleeper()) => break,
                Step::Take => continue,
                step @ (Step::ParkCovered | Step::Park) => {
                    match self.prepare_to_park(ticket, step == Step::Park) {
                        Some(FREE) => break,
                        Some(value) => sys::wait(self.word, value, ANY_CHANNEL, deadline),
                        None if step == Step::Park && self.take_as_spinner(ticket, || true) => {
                            break;
                        }
                        None => continue,
                    }
                }
            };
            match sleep {
                Wait::Woken => {
                    ticket = spinners.join(Waiter::max_spinners(), true);
                    waiter.woken();
                }
                Wait::Retry => {}
                Wait::TimedOut => {
                    waiter.gave_up();
                    return self.try_lock();
                }
            }
        }
        waiter.won();
        true
    }

    /// Any thread may unlock, and unlocking a free mutex does nothing.
    ///
    /// # Safety
    /// The holder must be done with the data that the lock protects.
    #[inline]
    pub unsafe fn unlock(self) {
        // Relaxed: there is no other thread.
        if sys::single_threaded() && self.word.load(Relaxed) == HELD {
            // Release: a signal handler that finds the lock free must see the critical section.
            return self.word.store(FREE, Release);
        }
        let address = self.word.address();
        // A plain store would be faster, but could erase a waiter's `CONTENDED`. An unlocked
        // `cmpxchg` would need waiters to call `membarrier`, which a sandbox may refuse.
        // Release: publishes the critical section. The mutex may be freed from here on.
        if self.word.swap(FREE, Release) == CONTENDED {
            wake_one(address);
        }
    }

    #[inline]
    pub fn is_locked(self) -> bool {
        // Relaxed: a snapshot that guards nothing.
        self.word.load(Relaxed) != FREE
    }

    #[inline]
    fn take(self, value: u32) -> bool {
        // Acquire: sees the last critical section.
        let is_taken = self.word.compare_exchange(FREE, value, Acquire, Relaxed).is_ok();
        if is_taken {
            self.waiters.count_acquisition();
        }
        is_taken
    }

    /// Takes a free lock, and leaves the queue. If `wakes` returns true, the unlock will wake a
    /// sleeper even if other threads spin.
    #[inline]
    fn take_as_spinner(self, ticket: Ticket, wakes: impl FnOnce() -> bool) -> bool {
        let spinners = &self.waiters.spinners;
        // `HELD` would be safe too, but it would fail the futex wait of a thread that is about to
        // sleep on `COVERED`.
        let covers = spinners.has_pending_wake();
        if !self.take(if covers { COVERED } else { HELD }) {
            return false;
        }
        if spinners.leave(ticket, covers, wakes()) {
            // Another thread may have unlocked the mutex by now. Then wake a sleeper at once.
            let mark = |word| (word != FREE).then_some(CONTENDED);
            // Relaxed: `leave` orders this after the write that made the wake pending.
            if self.word.fetch_update(Relaxed, Relaxed, mark).is_err() {
                wake_one(self.word.address());
            }
        }
        true
    }

    /// Leaves the queue, and returns the value to sleep on, or `FREE` if it took the lock instead.
    /// Returns `None`, and stays in the queue, if the lock is free at the start.
    fn prepare_to_park(self, ticket: Ticket, wakes: bool) -> Option<u32> {
        // Relaxed: `leave` orders this before the write of `CONTENDED` that ends the pending wake.
        let seen = match self.word.compare_exchange(HELD, COVERED, Relaxed, Relaxed) {
            Ok(_) => COVERED,
            Err(FREE) => return None,
            Err(seen) => seen,
        };
        if !self.waiters.spinners.leave(ticket, seen != CONTENDED, wakes) {
            return Some(seen);
        }
        // Acquire: as in `take`.
        if self.word.swap(CONTENDED, Acquire) != FREE {
            return Some(CONTENDED);
        }
        self.waiters.count_acquisition();
        Some(FREE)
    }
}

/// Wakes a sleeper, for an unlock that found the word `CONTENDED`. The mutex may have been freed.
#[cold]
pub fn wake_one(word: sys::Address) {
    sys::wake(word, 1, ANY_CHANNEL);
}
