//! A spin lock guards a flag and a queue of parked waiters. Unlock passes the lock straight to the
//! first of them, so it is fair, and under contention every acquire costs a sleep and a wake.

use core::ffi::CStr;

use super::tas::Tas;
use super::wait_queue::{WaitQueue, Waiter};
use super::{Caller, Lock};
use crate::sys::Cell;

#[derive(Default)]
pub struct Queue {
    guard: Tas,
    held: Cell<bool>,
    waiters: WaitQueue,
}

// SAFETY: `held` and `waiters` are used only under `guard`.
unsafe impl Sync for Queue {}

impl Lock for Queue {
    const NAME: &CStr = c"queue";
    const SUMMARY: &CStr = c"waiters park in a queue; unlock passes the lock to the first";

    fn lock(&self, caller: &mut Caller) {
        self.guard.lock(caller);
        if !self.held.replace(true) {
            // SAFETY: locked above.
            return unsafe { self.guard.unlock(caller) };
        }
        // Before the guard is dropped, or an unlock just ahead of `park` would wake nobody.
        let waiter = Waiter::about_to_park();
        // SAFETY: the waiter stays until `park` returns, and the guard was locked above.
        unsafe {
            self.waiters.push_back(&waiter);
            self.guard.unlock(caller);
        }
        waiter.park(caller);
    }

    fn try_lock(&self) -> bool {
        let caller = &mut Caller::default();
        self.guard.lock(caller);
        let won = !self.held.replace(true);
        // SAFETY: locked above.
        unsafe { self.guard.unlock(caller) };
        won
    }

    unsafe fn unlock(&self, caller: &mut Caller) {
        self.guard.lock(caller);
        let first = self.waiters.pop_front();
        // It stays held for the first waiter, so that no newcomer slips in.
        self.held.set(first.is_some());
        // SAFETY: locked above.
        unsafe { self.guard.unlock(caller) };
        if let Some(first) = first {
            first.unpark(caller);
        }
    }
}
