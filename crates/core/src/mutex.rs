//! The mutex's protocol: who holds it, who is parked, and who is woken. When to spin, park or hand
//! off is the policy's advice (`policy/mutex`), and any advice is safe.
//!
//! Waiters park in the kernel's queue for the first word, whose first byte is the state:
//!
//! | state | meaning |
//! | --- | --- |
//! | 0 | free |
//! | `LOCKED` | held |
//! | `LOCKED OFFERED` | the holder is waking a waiter, to hand off to it |
//! | `LOCKED GRANTED` | handed off: nobody holds it, and newcomers should not barge |
//!
//! Any state but 0 may also have marks, which the next release clears and answers with a wake:
//!
//! | mark | meaning |
//! | --- | --- |
//! | `WAKE` | a waiter may be parked |
//! | `WAKE FRONT` | and it may be at the front of the queue, which is woken first |
//! | `MOVED` | a broadcast has left its sleepers to this unlock |
//!
//! **No wake is lost.** A waiter parks only on a state with its marks. A release wakes one waiter,
//! which then owes those marks to the rest: it puts them back when it locks or parks again.
//!
//! **No grant is stranded.** The holder wakes first, and grants only if the kernel woke somebody.
//! So a waiter that was stopped in its sleep, or that a `fork` left behind, is never waited for. One
//! that has been woken must take a grant that it sees, and withdraws the offer if it gives up
//! sooner. Anyone else may take a grant too, and does unless it was made in this process.

use crate::Deadline;
use crate::policy::{Hints, Place, Step, Turn, Waiter};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU8, compiler_fence};
use crate::sys::{self, ANY_CHANNEL, Address, EVERYONE, FutexWord, Wait};

/// Compiled into C programs: it can never change.
#[doc(hidden)]
pub const LOCKED: u8 = 1;
/// Never written here. glibc's waiters write it, and follow another protocol.
const FOREIGN: u8 = 2;
const WAKE: u8 = 4;
const FRONT: u8 = 8;
const OFFERED: u8 = 16;
const GRANTED: u8 = 32;
const MOVED: u8 = 64;
const MARKS: u8 = WAKE | FRONT | MOVED;

/// A mutex of 8 bytes, for the threads of one process.
#[derive(Debug, Default)]
#[repr(C, align(4))]
pub struct RawMutex {
    state: AtomicU8,
    turn: Turn,
    hints: Hints,
}

impl FutexWord for RawMutex {
    fn bits(&self) -> u32 {
        // Relaxed: only compared.
        self.word_with(self.state.load(Relaxed))
    }
}

impl RawMutex {
    sys::zeroed_new! {
        /// An unlocked mutex.
    }

    /// An unlocked mutex whose first `lock` already takes the fast path.
    pub fn primed() -> Self {
        let mutex = Self::default();
        mutex.hints.open();
        mutex
    }

    #[inline]
    pub fn lock(&self) {
        self.lock_until(None);
    }

    /// Returns false if the deadline passed first. A free lock is taken whatever the deadline.
    #[inline]
    pub fn lock_until(&self, deadline: Option<Deadline>) -> bool {
        self.lock_fast() || self.lock_slow(deadline)
    }

    /// One try at the uncontended case. It fails on a lock that is new or diverted, and while a
    /// woken waiter is on its way.
    #[inline]
    pub fn lock_fast(&self) -> bool {
        if !self.hints.is_open() {
            return false;
        }
        // Relaxed: there is no other thread, and starting one synchronises.
        if sys::single_threaded() && self.state.load(Relaxed) == 0 {
            self.state.store(LOCKED, Relaxed);
            // A signal handler that tries the lock must find it held.
            compiler_fence(Acquire);
            return true;
        }
        self.take(0, 0).is_ok()
    }

    /// Fails only if the lock is held, or has been handed off to a waiter.
    #[inline]
    pub fn try_lock(&self) -> bool {
        // Relaxed: the exchange decides.
        let mut state = self.state.load(Relaxed);
        while checked(state) == 0 || (state & GRANTED != 0 && !self.hints.is_grant_awaited()) {
            match self.take(state, 0) {
                Ok(()) => return true,
                Err(now) => state = now,
            }
        }
        false
    }

    /// What follows a failed [`Self::lock_fast`].
    #[cold]
    pub fn lock_slow(&self, deadline: Option<Deadline>) -> bool {
        (deadline.is_none() && self.lock_if_free()) || self.wait(deadline, &mut || ())
    }

    /// Takes a lock that the fast path refused although it was free. It may yield first.
    #[inline]
    pub fn lock_if_free(&self) -> bool {
        self.hints.let_woken_waiter_run();
        // Relaxed: the exchange decides.
        self.state.load(Relaxed) == 0 && self.take(0, 0).is_ok()
    }

    /// Waits for the lock, and takes it. `on_long_wait` is called before the thread parks, or has
    /// been kept waiting for longer than one spin, and perhaps again after that.
    #[inline(never)]
    pub fn wait(&self, deadline: Option<Deadline>, on_long_wait: &mut dyn FnMut()) -> bool {
        let mut waiter = Waiter::arrive(&self.hints, &self.turn, deadline.is_some(), on_long_wait);
        let (mut owed, mut was_woken) = (0, false);
        loop {
            // Relaxed: the exchanges decide.
            let state = checked(self.state.load(Relaxed));
            let step = match state {
                0 => Step::Take,
                _ if state & GRANTED == 0 => waiter.at_held_lock(state & WAKE != 0),
                _ if was_woken || !self.hints.is_grant_awaited() => Step::Take,
                _ => waiter.at_granted_lock(),
            };
            match step {
                Step::Take if is_available(state) => match self.take(state, owed) {
                    Ok(()) => break,
                    Err(_) => waiter.lost_a_race(),
                },
                Step::Take | Step::Look => {}
                Step::Mark => _ = self.mark(state, WAKE, &mut owed),
                Step::Park(place) => {
                    let marks = if place == Place::Front { WAKE | FRONT } else { WAKE };
                    let Some(marked) = self.mark(state, marks, &mut owed) else { continue };
                    match sys::wait(self, self.word_with(marked), place as u32, deadline) {
                        Wait::Woken => {
                            (owed, was_woken) = (marks, true);
                            waiter.woken();
                        }
                        // The kernel looks at the deadline only if the word is unchanged.
                        Wait::Retry if !deadline.is_some_and(Deadline::has_passed) => {}
                        _ if self.take_or_withdraw() => break,
                        _ => {
                            waiter.give_up();
                            return false;
                        }
                    }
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
    pub unsafe fn unlock(&self) {
        // Relaxed: there is no other thread.
        if sys::single_threaded() && self.state.load(Relaxed) == LOCKED {
            // Release: keeps the section before it, for a signal handler's sake.
            return self.state.store(0, Release);
        }
        // Release: publishes the critical section. The mutex may be freed from here on.
        if let Err(state) = self.state.compare_exchange(LOCKED, 0, Release, Relaxed) {
            self.unlock_slow(state);
        }
    }

    pub fn is_locked(&self) -> bool {
        // Relaxed: a snapshot that guards nothing.
        self.state.load(Relaxed) != 0
    }

    /// Makes the fast paths fail from now on, so that the diagnostics see every call.
    pub fn divert(&self) {
        self.hints.divert();
    }

    #[inline]
    pub fn is_diverted(&self) -> bool {
        self.hints.is_diverted()
    }

    /// For the holder: has its unlock wake the thread that sleeps at `sleeper`. False if the kernel
    /// refuses.
    pub(crate) fn wake_at_unlock(&self, sleeper: Address) -> bool {
        // Relaxed: that unlock comes after this, so it cannot miss the mark.
        let mark = |state| (state != 0).then_some(state | MOVED);
        self.state.fetch_update(Relaxed, Relaxed, mark).is_ok()
            && sys::requeue(sleeper, self.moved_sleepers())
    }

    /// Where those threads sleep, apart from the lock's own waiters.
    pub(crate) fn moved_sleepers(&self) -> Address {
        Address(self.address().0 + 4)
    }

    /// Takes a lock that was seen available in `state`. Otherwise returns the state now.
    #[inline]
    fn take(&self, state: u8, owed: u8) -> Result<(), u8> {
        // Acquire: sees the critical section before the release or the grant.
        self.state.compare_exchange(state, state & MARKS | LOCKED | owed, Acquire, Relaxed)?;
        self.hints.count_use();
        Ok(())
    }

    /// Adds `marks`, and those `owed`, to a lock that is still in `state`. Returns the result.
    fn mark(&self, state: u8, marks: u8, owed: &mut u8) -> Option<u8> {
        let marked = state | marks | *owed;
        // Relaxed: publishes nothing. The kernel compares the state again before a thread parks.
        self.state.compare_exchange(state, marked, Relaxed, Relaxed).ok()?;
        *owed = 0;
        Some(marked)
    }

    /// The futex word, if its first byte were `state`.
    fn word_with(&self, state: u8) -> u32 {
        let [a, b, c] = self.hints.in_futex_word(&self.turn);
        u32::from_le_bytes([state, a, b, c])
    }

    /// At the deadline. An offer may have counted on this thread, so it is withdrawn, and the
    /// release wakes another.
    fn take_or_withdraw(&self) -> bool {
        let change = |state| match state {
            _ if is_available(state) => Some(state & MARKS | LOCKED),
            _ if state & OFFERED != 0 => Some(state & !OFFERED | WAKE),
            _ => None,
        };
        // Acquire: as in `take`.
        self.state.fetch_update(Acquire, Relaxed, change).is_ok_and(is_available)
    }

    #[cold]
    fn unlock_slow(&self, state: u8) {
        let (waiters, moved) = (self.address(), self.moved_sleepers());
        if is_available(checked(state)) {
            return;
        }
        let has_taker = state & WAKE != 0 && self.hints.before_wake(&self.turn) && self.offer();
        let release =
            |state| Some(if has_taker && state & OFFERED != 0 { LOCKED | GRANTED } else { 0 });
        // Release: publishes the critical section. The mutex may be freed from here on.
        let (Ok(state) | Err(state)) = self.state.fetch_update(Release, Relaxed, release);
        if checked(state) & WAKE != 0 {
            wake_one(waiters, state);
        }
        if state & MOVED != 0 {
            sys::wake(moved, EVERYONE, ANY_CHANNEL);
        }
    }

    /// Wakes a waiter while the lock is still held. Returns whether there was one.
    fn offer(&self) -> bool {
        let offer = |state| Some(state & (FOREIGN | MOVED) | LOCKED | OFFERED);
        // Relaxed: publishes nothing.
        let (Ok(state) | Err(state)) = self.state.fetch_update(Relaxed, Relaxed, offer);
        wake_one(self.address(), state)
    }
}

/// Whether nobody holds the lock.
#[inline]
fn is_available(state: u8) -> bool {
    state == 0 || state & GRANTED != 0
}

/// Answers the marks in `state`. Returns whether a waiter was parked.
fn wake_one(waiters: Address, state: u8) -> bool {
    (state & FRONT != 0 && sys::wake(waiters, 1, Place::Front as u32) != 0)
        || sys::wake(waiters, 1, ANY_CHANNEL) != 0
}

/// Holds `state` to the tables at the top of this file.
#[inline]
fn checked(state: u8) -> u8 {
    if state & FOREIGN != 0 {
        sys::abort(
            "rlock: a mutex is shared with glibc's own functions, which were found by name. Run \
             without rlock.\n",
        );
    }
    let is_legal = state & LOCKED != 0
        && state & (OFFERED | GRANTED) != OFFERED | GRANTED
        && state & (WAKE | FRONT) != FRONT;
    debug_assert!(state == 0 || is_legal, "the mutex's state is {state:#x}");
    state
}
