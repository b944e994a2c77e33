//! A count of unfinished tasks, which threads can wait to see at zero.
//!
//! | bits | field |
//! | --- | --- |
//! | 0 to 11 | waiters; once full, it stays full until the round ends |
//! | 12 to 31 | the round, which advances when the count reaches zero with waiters |
//! | 32 to 63 | the count |
//!
//! One exchange ends a round, so the last task never comes back to the word. A waiter checks the
//! round and not the count, so it returns even if the next round has begun by the time it runs.

use crate::Deadline;
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{self, ANY_CHANNEL, EVERYONE, FutexWord, Wait};

const WAITERS: u64 = 0xfff;
const ROUND: u64 = 0xffff_f000;
const COUNT_SHIFT: u32 = 32;

/// Why a wait group refused a change. Nothing changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CountError {
    /// The count would have gone below zero.
    Negative,
    /// The count would have passed [`WaitGroup::MAX_COUNT`].
    Overflow,
}

impl core::fmt::Display for CountError {
    fn fmt(&self, formatter: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        formatter.write_str(match self {
            Self::Negative => "wait group count below zero",
            Self::Overflow => "wait group count too large",
        })
    }
}

impl core::error::Error for CountError {}

/// It can be reused at any moment, and its last waiter may free it as soon as the wait returns.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct WaitGroup(AtomicU64);

impl WaitGroup {
    pub const MAX_COUNT: u32 = i32::MAX as u32;

    sys::zeroed_new! {
        /// A wait group with no tasks.
    }

    /// A snapshot.
    pub fn count(&self) -> u32 {
        // Relaxed: guards nothing.
        count(self.0.load(Relaxed))
    }

    /// Changes the count. At zero, every waiter returns.
    #[inline]
    pub fn add(&self, delta: i64) -> Result<(), CountError> {
        let address = self.0.address();
        let sum = |word| delta.saturating_add(count(word).into());
        let ends_round = |word| sum(word) == 0 && word & WAITERS != 0;
        let change = |word| {
            let new = u32::try_from(sum(word)).ok().filter(|&new| new <= Self::MAX_COUNT)?;
            Some(if ends_round(word) {
                ((word | WAITERS) + 1) & ROUND
            } else {
                u64::from(new) << COUNT_SHIFT | word & (ROUND | WAITERS)
            })
        };
        // Release: publishes the task's writes. The group may be freed from here on.
        match self.0.fetch_update(Release, Relaxed, change) {
            Ok(word) if ends_round(word) => _ = sys::wake(address, EVERYONE, ANY_CHANNEL),
            Ok(_) => {}
            Err(_) if delta < 0 => return Err(CountError::Negative),
            Err(_) => return Err(CountError::Overflow),
        }
        Ok(())
    }

    /// Takes one from the count.
    #[inline]
    pub fn done(&self) -> Result<(), CountError> {
        self.add(-1)
    }

    /// Whether the count is zero, so that a wait would return at once.
    #[inline]
    pub fn try_wait(&self) -> bool {
        // Acquire: sees what every task wrote.
        count(self.0.load(Acquire)) == 0
    }

    #[inline]
    pub fn wait(&self) {
        self.wait_until(None);
    }

    /// Returns false if the deadline passed before the count reached zero.
    #[inline]
    pub fn wait_until(&self, deadline: Option<Deadline>) -> bool {
        self.try_wait() || self.wait_slow(deadline)
    }

    #[cold]
    fn wait_slow(&self, deadline: Option<Deadline>) -> bool {
        let step = |word| u64::from(word & WAITERS != WAITERS);
        let join = |word| (count(word) != 0).then(|| word + step(word));
        // Acquire, here and below: on finding the round over, sees what every task wrote.
        let Ok(joined) = self.0.fetch_update(Acquire, Acquire, join) else { return true };
        let is_waiting = |word| word & ROUND == joined & ROUND && word & WAITERS != 0;
        loop {
            let word = self.0.load(Acquire);
            if !is_waiting(word) {
                return true;
            }
            if sys::wait(&self.0, word as u32, ANY_CHANNEL, deadline) == Wait::TimedOut {
                let leave = |word| is_waiting(word).then(|| word - step(word));
                return self.0.fetch_update(Acquire, Acquire, leave).is_err();
            }
        }
    }
}

fn count(word: u64) -> u32 {
    (word >> COUNT_SHIFT) as u32
}
