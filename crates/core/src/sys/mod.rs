//! What the algorithms stand on: atomics, the futex, clocks and identities.
//!
//! Under `--cfg loom` a model takes the place of all of it, so loom checks the code that ships.
//! Under `--cfg sim` a simulated machine does, so `dev/sim` times that code on many cores.

#[cfg(not(any(loom, sim)))]
mod cpu;
pub(crate) mod deadline;
#[cfg(soak)]
mod faults;
#[cfg(not(any(loom, sim)))]
mod identity;
#[cfg(not(any(loom, sim)))]
mod linux;
#[cfg(not(loom))]
mod process;
#[cfg(not(loom))]
pub use process::abort;
#[cfg(not(loom))]
pub(crate) use process::*;
#[cfg(not(any(loom, sim)))]
pub use process::{can_start_programs, first_environment};
#[cfg(not(any(loom, sim)))]
pub use {core::cell::Cell, core::sync::atomic, cpu::*, identity::*, linux::*};

#[cfg(loom)]
mod model;
#[cfg(loom)]
pub use model::*;

#[cfg(sim)]
mod sim;
#[cfg(sim)]
pub use sim::*;

/// For hints, which cannot make a lock wrong: loom leaves these out, and the simulator times them.
#[cfg(not(sim))]
pub(crate) mod hint {
    pub use core::hint::spin_loop;
    pub use core::sync::atomic;
}

use core::time::Duration;

use deadline::{Clock, Deadline};

use atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

/// A *channel* is a bit of a futex's bitset, and a wake reaches only the sleepers that share one
/// with it. This mask has them all.
pub const ANY_CHANNEL: u32 = u32::MAX;
/// A wake count that leaves nobody asleep.
pub const EVERYONE: u32 = i32::MAX as u32;

/// Why a futex wait returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// It consumed a wake, possibly one meant for an earlier object at this address.
    Woken,
    /// The word differed, a signal came, or a period ended. No wake was consumed.
    Retry,
    /// The deadline passed. No wake was consumed.
    TimedOut,
}

/// Where threads sleep. A wake never reads the memory, so the object may be gone by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub usize);

/// An object whose first 32 bits a thread can sleep on.
pub trait FutexWord: Sized {
    /// Those bits, as the kernel would read them.
    fn bits(&self) -> u32;

    fn address(&self) -> Address {
        Address(core::ptr::from_ref(self).expose_provenance())
    }
}

impl FutexWord for AtomicU32 {
    fn bits(&self) -> u32 {
        // Relaxed: only compared.
        self.load(Relaxed)
    }
}

const _: () = assert!(cfg!(target_endian = "little"), "the low half must come first");

impl FutexWord for AtomicU64 {
    fn bits(&self) -> u32 {
        // Relaxed: only compared.
        self.load(Relaxed) as u32
    }
}

/// Whether timed waits can time out. False only in some loom models.
#[cfg(not(loom))]
#[inline]
pub fn has_timers() -> bool {
    true
}

/// Calls `wait` with the deadline, or with the end of `period` if that is sooner. Then a time-out
/// reads as [`Wait::Retry`].
pub fn at_most(
    period: Duration,
    deadline: Option<Deadline>,
    wait: impl FnOnce(Option<Deadline>) -> Wait,
) -> Wait {
    // The period runs on the deadline's clock, so that a jump past the deadline ends the wait.
    let clock = deadline.map_or(Clock::Monotonic, |deadline| deadline.clock);
    let time = now(clock).saturating_add(period);
    if !has_timers() || deadline.is_some_and(|deadline| deadline.time <= time) {
        return wait(deadline);
    }
    match wait(Some(Deadline { clock, time })) {
        Wait::TimedOut => {
            // A model's time-out comes at once, so the other threads need a turn.
            #[cfg(loom)]
            yield_now();
            Wait::Retry
        }
        outcome => outcome,
    }
}

/// Idles for about `nanoseconds` without touching memory.
#[inline]
pub fn relax(nanoseconds: u64) {
    // Reading the clock twice would take longer than this.
    if nanoseconds < 48 { hint::spin_loop() } else { pause_for(nanoseconds) }
}

/// Process ids fit in this many bits (the kernel's `PID_MAX_LIMIT`).
pub const PID_BITS: u32 = 22;

/// Defines `new` for a type whose `Default` is all zero bytes. loom's atomics have no constant
/// form, so models use `Default`.
macro_rules! zeroed_new {
    ($(#[$doc:meta])*) => {
        $(#[$doc])*
        #[cfg(not(loom))]
        pub const fn new() -> Self {
            // SAFETY: every field is an integer or a pointer, for which zero is valid.
            unsafe { core::mem::zeroed() }
        }
    };
}
pub(crate) use zeroed_new;
