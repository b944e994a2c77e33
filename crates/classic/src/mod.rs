//! The classic locks, one a file. Each keeps its weakness, because that is its lesson.
//!
//! [`Mutex`] puts data behind any sound one. [`AnyLock`] is the bare lock, and the only way to
//! `flag`. To add an algorithm, implement `Lock` in a new file and list it below.

#[macro_use]
mod any;
mod caller;
mod guard;
mod seats;
mod wait_queue;

mod cas;
mod dekker;
mod flag;
mod futex_3state;
mod futex_count;
mod futex_naive;
mod go;
mod llsc;
mod mcs;
mod peterson;
mod production;
mod pthread;
mod queue;
mod sigmask;
mod tas;
mod ticket_spin;
mod two_phase;
mod yielding;

use core::ffi::CStr;

pub use any::{Algorithm, AnyLock, Refusal, Tuning};
pub use caller::Caller;
pub use guard::{Mutex, MutexGuard};

catalogue! {
    Flag(flag::Flag),
    Dekker(dekker::Dekker),
    Peterson(peterson::Peterson),
    Tas(tas::Tas),
    Cas(cas::Cas),
    Llsc(llsc::Llsc),
    Yield(yielding::Yield),
    TicketSpin(ticket_spin::TicketSpin),
    Queue(queue::Queue),
    FutexNaive(futex_naive::FutexNaive),
    Futex3State(futex_3state::Futex3State),
    FutexCount(futex_count::FutexCount),
    TwoPhase(two_phase::TwoPhase),
    Go(go::Go),
    Sigmask(sigmask::Sigmask),
    Mcs(mcs::Mcs),
    Spin(crate::RawSpinLock),
    Ticket(crate::RawTicketLock),
    Rlock(crate::RawMutex),
    Pthread(pthread::Pthread),
}

/// The shape of every algorithm. The default value is unlocked.
///
/// Unless a comment says otherwise, the access that takes a lock is `Acquire`, to see the last
/// critical section, and the one that frees it is `Release`, to publish this one.
trait Lock: Default + Send + Sync {
    const NAME: &CStr;
    const SUMMARY: &CStr;
    /// Whether it keeps mutual exclusion. [`Mutex`] relies on this.
    const SOUND: bool = true;
    const MAX_THREADS: Option<usize> = None;
    /// Whether all its futex calls go through the [`Caller`].
    const COUNTED: bool = true;

    fn tuned(_: Tuning) -> Self {
        Self::default()
    }

    /// Must succeed before each `lock` or `try_lock`.
    fn admit(&self) -> Result<(), Refusal> {
        Ok(())
    }

    fn lock(&self, caller: &mut Caller);

    fn try_lock(&self) -> bool;

    /// # Safety
    /// This thread must hold the lock, and be done with the data that it protects.
    unsafe fn unlock(&self, caller: &mut Caller);
}
