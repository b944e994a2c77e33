//! A counting semaphore, on the word of glibc's `sem_t`.
//!
//! | bits | holds |
//! | --- | --- |
//! | 0 to 30 | the permits. Waiters sleep while the low half is zero |
//! | 31 | `BIG`: there are more permits than that, and the high half has the rest of the number |
//! | 32 to 63 | otherwise, the waiters that may be asleep |
//!
//! While any waiter is counted, a release wakes a sleeper for each permit that it adds. So no waiter
//! depends on another to pass a wake on, and a permit is never handed to anyone. A waiter that never
//! comes back stays counted, which costs only needless wakes. A spinner is not counted at all.
//!
//! Without `BIG` this is glibc's algorithm, so any call on a `sem_t` may be glibc's own.
//!
//! That is the protocol. `policy.rs` says when to spin and when to give way, and any answer is
//! safe.

#[cfg_attr(loom, path = "scripted.rs")]
mod policy;

use core::time::Duration;

use self::policy::{Hints, Starvation};
use crate::Deadline;
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{self, Acquire, Relaxed, Release};
use crate::sys::{self, ANY_CHANNEL, Address, EVERYONE, FutexWord, Wait};
use crate::wait::settings::SEMAPHORE_SHARED_POLL;

const PERMITS: u64 = BIG - 1;
const BIG: u64 = 1 << 31;
const WAITER: u64 = 1 << 32;
/// The count of waiters once `BIG` has overwritten it: too many to ever reach zero.
const UNCOUNTED: u64 = 1 << 63;

/// In `scope`: the format of release 0.1, whose word has twice the permits.
const FORMAT_1: u32 = 1 << 8;

fn permits(word: u64) -> u64 {
    if word & BIG == 0 { word & PERMITS } else { word / WAITER * BIG + (word & PERMITS) }
}

const fn with_permits(word: u64, permits: u64) -> u64 {
    match permits {
        BIG.. => permits / BIG * WAITER + BIG + (permits & PERMITS),
        _ if word & BIG != 0 => UNCOUNTED | permits,
        _ => word & !PERMITS | permits,
    }
}

/// False with `BIG`, because a release of that many permits has woken every sleeper.
fn has_waiters(word: u64) -> bool {
    word >= WAITER && word & BIG == 0
}

fn without_waiter(word: u64) -> u64 {
    if has_waiters(word) { word - WAITER } else { word }
}

fn without_permit(word: u64) -> Option<u64> {
    Some(with_permits(word, permits(word).checked_sub(1)?))
}

/// A release would have passed the bound. Nothing changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow;

impl core::fmt::Display for Overflow {
    fn fmt(&self, formatter: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        formatter.write_str("semaphore released too many times")
    }
}

impl core::error::Error for Overflow {}

/// Permits go to whoever asks first. But once a waiter has lost them to others for half a
/// millisecond, newcomers give way to it. Zero bytes are a semaphore with no permits. A thread may
/// free it as soon as it has its permit, and a signal handler may release.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Semaphore {
    word: AtomicU64,
    /// 0 for the threads of one process, as in glibc.
    scope: u32,
    hints: Hints,
}

#[cfg(not(any(loom, sim)))]
const _: () = assert!(core::mem::offset_of!(Semaphore, scope) == 8, "glibc has it there");

impl Semaphore {
    pub const MAX_PERMITS: u64 = u64::MAX / 2;

    /// # Panics
    /// If `permits` is above [`Self::MAX_PERMITS`].
    #[cfg(not(loom))]
    pub const fn new(permits: u64) -> Self {
        assert!(permits <= Self::MAX_PERMITS, "too many permits");
        Self { word: AtomicU64::new(with_permits(0, permits)), scope: 0, hints: Hints::new() }
    }

    /// Makes it work in memory that several processes map.
    pub const fn process_shared(mut self) -> Self {
        self.scope = libc::FUTEX_PRIVATE_FLAG as u32;
        self
    }

    #[inline]
    fn is_shared(&self) -> bool {
        self.scope != 0
    }

    /// Converts a shared semaphore that release 0.1 stored. Any number of threads may do so at once,
    /// because `UNCOUNTED` marks the word for good.
    #[inline]
    pub fn upgraded(&self) -> &Self {
        if self.scope & FORMAT_1 != 0 {
            // Relaxed: publishes nothing.
            _ = self.update(Relaxed, |word| (word < WAITER).then_some((word / 2) | UNCOUNTED));
        }
        self
    }

    /// A snapshot.
    #[inline]
    pub fn permits(&self) -> u64 {
        // Relaxed: guards nothing.
        permits(self.word.load(Relaxed))
    }

    #[cfg(not(loom))]
    fn waiters(&self) -> u64 {
        // Relaxed: only the policy asks.
        self.word.load(Relaxed) / WAITER
    }

    /// Takes a free permit even if a waiter starves.
    #[inline]
    pub fn try_acquire(&self) -> bool {
        // Acquire: sees what was written before the releases.
        self.update(Acquire, without_permit).is_ok()
    }

    #[inline]
    pub fn acquire(&self) {
        self.acquire_until(None);
    }

    /// Returns false if the deadline passed first. A free permit is taken whatever the deadline.
    #[inline]
    pub fn acquire_until(&self, deadline: Option<Deadline>) -> bool {
        self.acquire_fast() || self.acquire_slow(deadline)
    }

    /// One try at the usual case.
    #[inline]
    pub fn acquire_fast(&self) -> bool {
        // Relaxed: the exchange decides.
        let word = self.word.load(Relaxed);
        // Acquire: as in `try_acquire`.
        (word as i32 > 0 && !self.has_starving_waiter())
            && self.word.compare_exchange(word, word - 1, Acquire, Relaxed).is_ok()
    }

    /// A hint, for a binding with a fast path of its own.
    #[doc(hidden)]
    #[inline]
    pub fn has_starving_waiter(&self) -> bool {
        self.hints.has_starving_waiter()
    }

    #[cold]
    fn acquire_slow(&self, deadline: Option<Deadline>) -> bool {
        if self.hints.give_way(self) && self.spin_acquire() {
            return true;
        }
        let (mut starvation, mut is_counted) = (Starvation::default(), false);
        while !self.acquire_or_join(is_counted) {
            is_counted = true;
            if starvation.around_sleep(&self.hints, || self.sleep(deadline)) == Wait::TimedOut {
                self.leave();
                return false;
            }
        }
        true
    }

    /// Spins for a permit, and returns whether it took one. This is the first step of a wait for a
    /// binding that makes the futex call itself. The binding then alternates
    /// [`Self::acquire_or_join`] with a sleep. Such a wait takes no part in the rule against
    /// starvation.
    #[doc(hidden)]
    pub fn spin_acquire(&self) -> bool {
        self.hints.spin(self)
    }

    /// Takes a permit, or else counts this thread as a waiter and returns false. `is_counted` says
    /// that an earlier call has counted it already. Taking the permit is its last access to the
    /// semaphore.
    #[doc(hidden)]
    pub fn acquire_or_join(&self, is_counted: bool) -> bool {
        let step = |word| match without_permit(word) {
            Some(word) if is_counted => Some(without_waiter(word)),
            None if !is_counted => Some(word + WAITER),
            other => other,
        };
        // Acquire: as in `try_acquire`.
        self.update(Acquire, step).is_ok_and(|word| permits(word) != 0)
    }

    /// The futex on which a waiter sleeps while it is zero.
    #[doc(hidden)]
    pub fn futex_word(&self) -> &AtomicU64 {
        &self.word
    }

    /// Ends a counted wait that took no permit. Its sleep may have consumed a wake, so it passes one on.
    #[doc(hidden)]
    pub fn leave(&self) {
        let (address, shared) = (self.word.address(), self.is_shared());
        // Relaxed: publishes nothing. The semaphore may be freed from here on.
        let (Ok(word) | Err(word)) = self.update(Relaxed, |word| Some(without_waiter(word)));
        if permits(word) != 0 && has_waiters(without_waiter(word)) {
            wake(address, shared, 1);
        }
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
        // Relaxed: the exchange decides.
        let word = self.word.load(Relaxed);
        // With no waiter and far from `BIG`, the word is the number. Release: as in `publish`.
        if word < BIG.saturating_sub(permits).min(most + 1)
            && self.word.compare_exchange(word, word + permits, Release, Relaxed).is_ok()
        {
            return Ok(());
        }
        self.publish(permits, move |old| (old <= most).then(|| old + permits))
    }

    /// Leaves exactly one permit.
    #[inline]
    pub(super) fn release_only_one(&self) {
        let _ = self.publish(1, |_| Some(1));
    }

    /// Changes the permits to a number above zero, and wakes up to `wakes` threads.
    #[inline(never)]
    fn publish(&self, wakes: u64, change: impl Fn(u64) -> Option<u64>) -> Result<(), Overflow> {
        let (address, shared) = (self.word.address(), self.is_shared());
        let change = |word| Some(with_permits(word, change(permits(word))?));
        // Release: publishes this thread's writes. The semaphore may be freed from here on.
        let word = self.update(Release, change).map_err(|_| Overflow)?;
        if has_waiters(word) {
            wake(address, shared, wakes);
        }
        Ok(())
    }

    #[inline]
    fn update(&self, order: Ordering, change: impl Fn(u64) -> Option<u64>) -> Result<u64, u64> {
        // A failed exchange is retried at once: backing off here is several times slower on many
        // cores.
        // Relaxed: the exchange that succeeds decides.
        self.word.fetch_update(order, Relaxed, change)
    }

    fn sleep(&self, deadline: Option<Deadline>) -> Wait {
        if !self.is_shared() {
            return sys::wait(&self.word, 0, ANY_CHANNEL, deadline);
        }
        let period = Duration::from_nanos(SEMAPHORE_SHARED_POLL.get());
        sys::at_most(period, deadline, |end| sys::wait_shared(&self.word, 0, end))
    }
}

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
    fn a_number_of_any_size_is_kept_and_never_looks_like_none() {
        for number in [1, PERMITS, BIG, BIG + 1, WAITER, 3 * WAITER, Semaphore::MAX_PERMITS] {
            for before in [0, 5 * WAITER, with_permits(0, WAITER)] {
                let word = with_permits(before, number);
                assert_eq!((permits(word), word as u32 != 0), (number, true));
            }
        }
    }

    #[test]
    fn a_waiter_from_before_a_big_number_does_not_uncount_a_later_one() {
        let semaphore = Semaphore::new(0);
        assert!(!semaphore.acquire_or_join(false));
        semaphore.release(BIG).unwrap();
        // Stands for taking all the permits.
        semaphore.publish(0, |_| Some(0)).unwrap();
        assert!(!semaphore.acquire_or_join(false));
        semaphore.leave();
        assert!(has_waiters(semaphore.word.load(Relaxed)));
    }
}
