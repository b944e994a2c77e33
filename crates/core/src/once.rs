//! Runs a routine once.
//!
//! The word is 0, `DONE`, or `RUNNING` with the stamp of the running thread's process above it. In
//! the child of a `fork` that thread does not exist, so the routine starts again.

use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Release};
use crate::sys::{self, ANY_CHANNEL, EVERYONE, FutexWord};

const RUNNING: u32 = 1;
/// glibc's value too.
const DONE: u32 = 2;
const SLEEPERS: u32 = 4;
const PID_SHIFT: u32 = 3;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct RawOnce(AtomicU32);

impl RawOnce {
    sys::zeroed_new! {
        /// A routine that has not run.
    }

    /// Returns false once the routine has completed. If it returns true, the caller runs the
    /// routine and then calls [`Self::end`].
    #[inline]
    pub fn begin(&self) -> bool {
        // Acquire: sees what the routine wrote.
        self.0.load(Acquire) != DONE && self.begin_slow()
    }

    /// If the routine was not `completed`, the next caller runs it again.
    pub fn end(&self, completed: bool) {
        let address = self.0.address();
        // Release: publishes what the routine wrote.
        if self.0.swap(if completed { DONE } else { 0 }, Release) & SLEEPERS != 0 {
            sys::wake(address, EVERYONE, ANY_CHANNEL);
        }
    }

    #[cold]
    fn begin_slow(&self) -> bool {
        let running = sys::process_stamp() << PID_SHIFT | RUNNING;
        let is_running = |word| word & !SLEEPERS == running;
        let join = |word| match word {
            DONE => None,
            _ if is_running(word) => Some(running | SLEEPERS),
            _ => Some(running),
        };
        // Acquire: sees the writes of a completed or an abandoned run.
        while let Ok(word) = self.0.fetch_update(Acquire, Acquire, join) {
            if !is_running(word) {
                return true;
            }
            sys::wait(&self.0, running | SLEEPERS, ANY_CHANNEL, None);
        }
        false
    }
}
