//! A spin lock guards a flag and a line of parked waiters. Unlock passes the lock straight to the
//! first of them, so it is fair, and under contention every acquire costs a sleep and a wake.

use core::ffi::CStr;

use super::line::{Line, Waiter};
use super::tas::Tas;
use super::{Caller, Lock};
use crate::sys::Cell;

#[derive(Default)]
pub struct Queue {
    guard: Tas,
    held: Cell<bool>,
    line: Line,
}

// SAFETY: `held` and `line` are used only under `guard`.
unsafe impl Sync for Queue {}

impl Lock for Queue {
    const NAME: &CStr = c"queue";
    const SUMMARY: &CStr = c"waiters park in a line; unlock passes the lock to the first";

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
            self.line.push_back(&waiter);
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
        let first = self.line.pop_front();
        // It stays held for the first waiter, so that no newcomer slips in.
        self.held.set(first.is_some());
        // SAFETY: locked above.
        unsafe { self.guard.unlock(caller) };
        if let Some(first) = first {
            first.unpark(caller);
        }
    }
}
