//! Choosing a lock by name.

use core::ffi::CStr;
use core::fmt;
use core::time::Duration;

use super::{ALGORITHMS, Caller, Lock, Variant};

/// One entry of [`ALGORITHMS`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Algorithm {
    pub name: &'static str,
    /// One line on how it works.
    pub summary: &'static str,
    pub c_name: &'static CStr,
    pub c_summary: &'static CStr,
    /// False if two threads can hold it at once.
    pub sound: bool,
    /// How many threads can ever use one lock, if there is a limit.
    pub max_threads: Option<usize>,
    /// Whether [`Caller::futex_calls`] sees its calls. The production locks carry no counter.
    pub counts_futex_calls: bool,
    build: fn(Tuning) -> Variant,
}

impl Algorithm {
    pub fn find(name: &str) -> Option<&'static Self> {
        ALGORITHMS.iter().find(|algorithm| algorithm.name == name)
    }

    /// A new, unlocked lock.
    pub fn build(&self, tuning: Tuning) -> AnyLock {
        AnyLock((self.build)(tuning))
    }

    pub(super) const fn of<L: Lock>(build: fn(Tuning) -> Variant) -> Self {
        let (Ok(name), Ok(summary)) = (L::NAME.to_str(), L::SUMMARY.to_str()) else {
            panic!("not UTF-8")
        };
        Self {
            name,
            summary,
            c_name: L::NAME,
            c_summary: L::SUMMARY,
            sound: L::SOUND,
            max_threads: L::MAX_THREADS,
            counts_futex_calls: L::COUNTED,
            build,
        }
    }
}

/// The parameters that an algorithm may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tuning {
    /// About how long `two-phase` spins before it sleeps.
    pub spin: Duration,
}

impl Tuning {
    pub const fn with_spin(spin: Duration) -> Self {
        Self { spin }
    }
}

impl Default for Tuning {
    /// The textbook choice: spin for about as long as a sleep and its wake would cost.
    fn default() -> Self {
        Self::with_spin(Duration::from_micros(5))
    }
}

/// Why `dekker` or `peterson` turned a thread away. The lock is as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refusal {
    /// Two other threads have used this lock.
    ThirdThread,
    /// This thread holds it. The other algorithms would wait for ever.
    AlreadyHeld,
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::ThirdThread => "this lock serves two threads, and two others have used it",
            Self::AlreadyHeld => "this thread already holds the lock",
        })
    }
}

impl core::error::Error for Refusal {}

/// A lock of any algorithm, sound or not. Made by [`Algorithm::build`].
pub struct AnyLock(Variant);

impl AnyLock {
    #[inline]
    pub fn lock(&self, caller: &mut Caller) -> Result<(), Refusal> {
        self.0.lock(caller)
    }

    /// False if the lock is held, or another thread is taking it.
    #[inline]
    pub fn try_lock(&self) -> Result<bool, Refusal> {
        match self.0.try_lock() {
            Err(Refusal::AlreadyHeld) => Ok(false),
            outcome => outcome,
        }
    }

    /// # Safety
    /// This thread must hold the lock, and be done with the data that it protects.
    #[inline]
    pub unsafe fn unlock(&self, caller: &mut Caller) {
        // SAFETY: the caller's promise.
        unsafe { self.0.unlock(caller) }
    }
}

/// Defines `ALGORITHMS`, and an enum with a variant for each: the core has no allocator.
macro_rules! catalogue {
    ($($variant:ident($lock:ty),)*) => {
        /// Every algorithm, from the simplest to the production locks and their baseline.
        pub static ALGORITHMS: &[Algorithm] =
            &[$(Algorithm::of::<$lock>(|tuning| Variant::$variant(Lock::tuned(tuning)))),*];

        enum Variant {
            $($variant($lock),)*
        }

        impl Variant {
            fn lock(&self, caller: &mut Caller) -> Result<(), Refusal> {
                match self {
                    $(Self::$variant(lock) => lock.admit().map(|()| Lock::lock(lock, caller)),)*
                }
            }

            fn try_lock(&self) -> Result<bool, Refusal> {
                match self {
                    $(Self::$variant(lock) => lock.admit().map(|()| Lock::try_lock(lock)),)*
                }
            }

            unsafe fn unlock(&self, caller: &mut Caller) {
                match self {
                    // SAFETY: the caller holds the lock.
                    $(Self::$variant(lock) => unsafe { Lock::unlock(lock, caller) },)*
                }
            }
        }
    };
}
