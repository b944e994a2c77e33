//! A counting semaphore in one word.
//!
//! | word | meaning |
//! | --- | --- |
//! | `n * PERMIT` | `n` permits. If threads are asleep, a woken one answers for them |
//! | `SLEEPERS` | no permits, and threads may be asleep |
//!
//! A release clears `SLEEPERS`, so the releases that follow it make no system call. The thread that
//! it woke takes on the other sleepers: it wakes the next if it leaves a permit behind, and sets
//! `SLEEPERS` again if not. Nobody is counted, so a `fork` leaves nothing to repair.
//!
//! A waiter that keeps waking to find the permit gone is *overdue*. While it sleeps, newcomers
//! queue behind it instead of taking the last permit. That is only a hint: no permit is reserved,
//! and the hint wears off by itself if the waiter is stopped, killed or left behind by a `fork`.

use core::time::Duration;

use crate::policy::settings::SPIN;
use crate::policy::{Backoff, Credit};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU16, AtomicU64};
use crate::sys::{self, ANY_CHANNEL, Address, EVERYONE, FutexWord, Wait};
use crate::{Clock, Deadline};

const SLEEPERS: u64 = 1;
const PERMIT: u64 = 2;

/// A waiter is overdue if it loses a permit this long after it first lost one. Counting from its
/// arrival would keep a long queue overdue for good, at a context switch for each permit.
const PATIENCE: Duration = Duration::from_micros(500);
/// How many newcomers give way to an overdue waiter, which bounds what a dead one costs.
const TURNS: u16 = 4_096;
/// How long a newcomer leaves a free permit to a waiter that does not come for it.
const GRACE: Duration = Duration::from_millis(1);

/// How often a sleeper looks by itself, in case a process was killed while it owed a wake.
const SHARED_PERIOD: Duration = Duration::from_millis(250);

/// The values of `scope`. They are stored in shared memory, so they never change.
const SHARED: u8 = 1;
const MARKED: u8 = 0xa5;

/// A release would have passed the bound. Nothing changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow;

impl core::fmt::Display for Overflow {
    fn fmt(&self, formatter: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        formatter.write_str("semaphore released too many times")
    }
}

impl core::error::Error for Overflow {}

/// Permits go to whoever asks first, until a waiter has lost them for half a millisecond: then new
/// waits queue behind it. Zero bytes are a semaphore with none. A thread may free it as soon as it
/// has its permit, and a signal handler may release.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Semaphore {
    word: AtomicU64,
    credit: Credit,
    /// Zero or `MARKED` for the threads of one process, or `SHARED`.
    scope: u8,
    /// How many more newcomers give way. Any value is safe, as it must be: version 0.1.0 may share
    /// the object, and has padding here. Relaxed throughout: it guards nothing.
    turns: AtomicU16,
}

#[cfg(not(any(loom, sim)))]
const _: () = assert!(core::mem::offset_of!(Semaphore, scope) == 9, "C looks for the mark there");

impl Semaphore {
    pub const MAX_PERMITS: u64 = u64::MAX / PERMIT;

    /// # Panics
    /// If `permits` is above [`Self::MAX_PERMITS`].
    #[cfg(not(loom))]
    pub const fn new(permits: u64) -> Self {
        assert!(permits <= Self::MAX_PERMITS, "too many permits");
        // CPython, for one, makes a semaphore for each wait on a condition.
        let (word, credit) = (AtomicU64::new(permits * PERMIT), Credit::unearned());
        // SAFETY: every field is an integer, for which zero is valid.
        Self { word, credit, ..unsafe { core::mem::zeroed() } }
    }

    /// Makes it work in memory that several processes map.
    pub const fn process_shared(mut self) -> Self {
        self.scope = SHARED;
        self
    }

    /// Lets C tell this private semaphore from one of libc's.
    #[doc(hidden)]
    pub fn mark(&mut self) {
        self.scope = MARKED;
    }

    #[inline]
    fn is_shared(&self) -> bool {
        self.scope == SHARED
    }

    /// A snapshot.
    pub fn permits(&self) -> u64 {
        // Relaxed: guards nothing.
        self.word.load(Relaxed) / PERMIT
    }

    /// Takes a free permit even if a waiter is overdue.
    #[inline]
    pub fn try_acquire(&self) -> bool {
        // Acquire: sees what was written before the releases.
        self.word.fetch_update(Acquire, Relaxed, |word| word.checked_sub(PERMIT)).is_ok()
    }

    #[inline]
    pub fn acquire(&self) {
        self.acquire_until(None);
    }

    /// Returns false if the deadline passed first. A free permit is taken whatever the deadline.
    #[inline]
    pub fn acquire_until(&self, deadline: Option<Deadline>) -> bool {
        !self.has_overdue_waiter() && self.try_acquire() || self.acquire_slow(deadline)
    }

    /// A hint, for a binding with a fast path of its own.
    #[doc(hidden)]
    #[inline]
    pub fn has_overdue_waiter(&self) -> bool {
        self.turns.load(Relaxed) != 0
    }

    /// [`Self::acquire_until`] for a binding that waits in slices, when one has already run out.
    #[doc(hidden)]
    pub fn acquire_overdue(&self, deadline: Option<Deadline>) -> bool {
        self.queue(deadline, false, true)
    }

    /// The first step of a wait on a private semaphore, for a binding that makes the system call
    /// itself. Then come [`Self::acquire_or_join`] and a sleep, in turns. Such a wait neither gives
    /// way nor becomes overdue. Returns whether it took a permit.
    #[doc(hidden)]
    pub fn acquire_briefly(&self) -> bool {
        self.spin()
    }

    /// Takes a permit, or else returns false and has the next release wake a sleeper. `woken` says
    /// that this thread's last sleep consumed a wake.
    #[doc(hidden)]
    pub fn acquire_or_join(&self, woken: bool) -> bool {
        let (address, shared) = (self.word.address(), self.is_shared());
        let take_or_mark = |word| match word {
            SLEEPERS => None,
            0 => Some(SLEEPERS),
            PERMIT if woken => Some(SLEEPERS),
            _ => Some(word - PERMIT),
        };
        // Acquire: sees what was written before the releases.
        let Ok(word @ PERMIT..) = self.word.fetch_update(Acquire, Relaxed, take_or_mark) else {
            return false;
        };
        if woken && word > PERMIT {
            wake(address, shared, 1);
        }
        true
    }

    /// The futex, and the value on which to sleep.
    #[doc(hidden)]
    pub fn place_to_sleep(&self) -> (Address, u32) {
        (self.word.address(), SLEEPERS as u32)
    }

    /// Ends a wait whose sleep may have consumed a wake. The next sleeper takes on the others.
    #[doc(hidden)]
    pub fn abandon_sleep(&self) {
        wake(self.word.address(), self.is_shared(), 1);
    }

    /// Adds `permits`, unless that would make more than [`Self::MAX_PERMITS`].
    #[inline]
    pub fn release(&self, permits: u64) -> Result<(), Overflow> {
        self.release_bounded(permits, Self::MAX_PERMITS)
    }

    /// Adds `permits`, unless that would make more than `bound`.
    #[inline]
    pub fn release_bounded(&self, permits: u64, bound: u64) -> Result<(), Overflow> {
        if permits == 0 {
            return Ok(());
        }
        let most = bound.min(Self::MAX_PERMITS).checked_sub(permits).ok_or(Overflow)?;
        self.publish(permits, |old| (old <= most).then(|| old + permits))
    }

    /// Leaves exactly one permit.
    #[inline]
    pub(super) fn release_only_one(&self) {
        let _ = self.publish(1, |_| Some(1));
    }

    /// Changes the permits to a number above zero, and wakes up to `wakes` threads.
    #[inline]
    fn publish(&self, wakes: u64, change: impl Fn(u64) -> Option<u64>) -> Result<(), Overflow> {
        let (address, shared) = (self.word.address(), self.is_shared());
        let change = |word| Some(change(word / PERMIT)? * PERMIT);
        // Release: publishes this thread's writes. The semaphore may be freed from here on.
        if self.word.fetch_update(Release, Relaxed, change).map_err(|_| Overflow)? == SLEEPERS {
            wake(address, shared, wakes);
        }
        Ok(())
    }

    #[cold]
    fn acquire_slow(&self, deadline: Option<Deadline>) -> bool {
        if self.turns.fetch_update(Relaxed, Relaxed, |turns| turns.checked_sub(1)).is_err() {
            return self.spin() || self.queue(deadline, false, false);
        }
        // A real-time thread must not leave its permit to a waiter that may never get a CPU.
        let gives_way = self.permits() == 1 && !sys::is_real_time();
        let woken = gives_way && self.give_way(deadline) == Wait::Woken;
        self.queue(deadline, woken, false)
    }

    /// Sleeps although there is a permit. A woken thread that takes it sets `SLEEPERS`, so this one
    /// is then in the queue like any other. If not, the grace ends the sleep.
    fn give_way(&self, deadline: Option<Deadline>) -> Wait {
        let left = deadline.map_or(GRACE, |end| end.time.saturating_sub(sys::now(end.clock)));
        let outcome = self.sleep(PERMIT, Some(Deadline::after(left.min(GRACE))));
        if outcome == Wait::TimedOut && self.permits() != 0 {
            self.set_turns(0);
        }
        outcome
    }

    /// Sleeps until it has a permit, or the deadline passes. `woken` says that it consumed a wake.
    fn queue(&self, deadline: Option<Deadline>, mut woken: bool, mut overdue: bool) -> bool {
        let mut first_loss = None;
        loop {
            if self.acquire_or_join(woken) {
                return true;
            }
            if woken && !overdue {
                let now = sys::now(Clock::Monotonic);
                overdue = now.saturating_sub(*first_loss.get_or_insert(now)) >= PATIENCE;
            }
            if overdue {
                self.set_turns(TURNS);
            }
            let outcome = self.sleep(SLEEPERS, deadline);
            if overdue {
                // Already, so that taking the permit is this thread's last touch.
                self.set_turns(0);
            }
            match outcome {
                Wait::TimedOut => return false,
                outcome => woken = outcome == Wait::Woken,
            }
        }
    }

    /// A swap, because loom does not order a plain store with a concurrent exchange.
    fn set_turns(&self, turns: u16) {
        self.turns.swap(turns, Relaxed);
    }

    /// Returns whether it took a permit.
    fn spin(&self) -> bool {
        let (mut backoff, budget) = (Backoff::start(sys::ticks()), self.credit.budget(SPIN.get()));
        loop {
            let now = sys::ticks();
            if self.permits() != 0 {
                // First, so that taking the permit is this thread's last touch.
                self.credit.record(true);
                if self.try_acquire() {
                    return true;
                }
                backoff.pause_after_race();
            }
            if backoff.waited(now) >= budget {
                self.credit.record(false);
                return false;
            }
            backoff.pause(now);
        }
    }

    fn sleep(&self, expected: u64, deadline: Option<Deadline>) -> Wait {
        if !self.is_shared() {
            return sys::wait(&self.word, expected as u32, ANY_CHANNEL, deadline);
        }
        let clock = deadline.map_or(Clock::Monotonic, |deadline| deadline.clock);
        let look = Deadline { clock, time: sys::now(clock).saturating_add(SHARED_PERIOD) };
        let last = deadline.filter(|deadline| deadline.time <= look.time);
        match sys::wait_shared(&self.word, expected as u32, last.unwrap_or(look)) {
            // It stands in for the thread that a killed process should have woken.
            Wait::TimedOut if last.is_none() => Wait::Woken,
            outcome => outcome,
        }
    }
}

#[cold]
fn wake(address: Address, shared: bool, count: u64) {
    let count = count.min(EVERYONE.into()) as u32;
    if shared {
        sys::wake_shared(address, count);
    } else {
        sys::wake(address, count, ANY_CHANNEL);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_new_semaphore_spins_little_until_a_spin_has_paid() {
        let semaphore = Semaphore::new(1);
        let shortest = || (0..100_000).map(|_| semaphore.credit.budget(SPIN.get())).min().unwrap();
        assert!(shortest() < SPIN.get() / 100);
        assert!(semaphore.spin());
        assert_eq!(shortest(), if sys::may_spin() { SPIN.get() } else { 0 });
    }
}
