//! The algorithm of Go's `sync.Mutex`: throughput and bounded starvation together.
//!
//! Normally a woken waiter competes with newcomers, and on losing returns to the front of the
//! queue. A waiter that has waited for 1 ms marks the lock as starving. Unlock then hands it to the
//! first waiter, and newcomers go to the back, until the queue empties or a waiter gets it within 1
//! ms.
//!
//! | bits | meaning |
//! | --- | --- |
//! | 0 | held |
//! | 1 | a waiter is awake, so unlock need not wake another |
//! | 2 | starving: the lock belongs to the first waiter, even while bit 0 is clear |
//! | 3.. | how many wait on the semaphore |

use core::ffi::CStr;
use core::time::Duration;

use super::futex_3state::Futex3State;
use super::wait_queue::{WaitQueue, Waiter};
use super::{Caller, Lock};
use crate::Clock;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{self, Cell};

const HELD: u32 = 1;
const AWAKE: u32 = 2;
const STARVING: u32 = 4;
const WAITER: u32 = 8;

/// Go's own values.
const STARVATION_THRESHOLD: Duration = Duration::from_millis(1);
const SPINS: u32 = if cfg!(loom) { 1 } else { 4 };
const PAUSES_PER_SPIN: u32 = if cfg!(loom) { 0 } else { 30 };

/// Accesses to `state` that neither take nor free the lock are relaxed: they publish nothing.
#[derive(Default)]
pub struct Go {
    state: AtomicU32,
    semaphore: Semaphore,
}

impl Lock for Go {
    const NAME: &CStr = c"go";
    const SUMMARY: &CStr = c"Go's mutex: newcomers may overtake, until a waiter has waited 1 ms";

    fn lock(&self, caller: &mut Caller) {
        if !self.replace(0, HELD) {
            self.contend(caller);
        }
    }

    fn try_lock(&self) -> bool {
        let take = |state| (state & (HELD | STARVING) == 0).then_some(state | HELD);
        self.state.fetch_update(Acquire, Relaxed, take).is_ok()
    }

    unsafe fn unlock(&self, caller: &mut Caller) {
        let state = self.state.fetch_sub(HELD, Release) - HELD;
        let pick_one = |state| {
            let needed = state >= WAITER && state & (HELD | AWAKE | STARVING) == 0;
            needed.then(|| (state - WAITER) | AWAKE)
        };
        if state & STARVING != 0
            || state != 0 && self.state.fetch_update(Relaxed, Relaxed, pick_one).is_ok()
        {
            self.semaphore.release(caller);
        }
    }
}

impl Go {
    fn replace(&self, old: u32, new: u32) -> bool {
        self.state.compare_exchange(old, new, Acquire, Relaxed).is_ok()
    }

    fn contend(&self, caller: &mut Caller) {
        let (mut first_sleep, mut starving, mut awake, mut spins) = (None, false, false, 0);
        loop {
            let old = self.state.load(Relaxed);
            if old & (HELD | STARVING) == HELD && spins < SPINS {
                awake =
                    awake || old & AWAKE == 0 && old >= WAITER && self.replace(old, old | AWAKE);
                (0..PAUSES_PER_SPIN).for_each(|_| caller.pause());
                spins += 1;
                continue;
            }
            let free = old & (HELD | STARVING) == 0;
            let mut new = if free { old | HELD } else { old + WAITER };
            if starving && old & HELD != 0 {
                new |= STARVING;
            }
            if awake {
                new &= !AWAKE;
            }
            if !self.replace(old, new) {
                continue;
            }
            if free {
                return;
            }
            let at_front = first_sleep.is_some();
            let since = *first_sleep.get_or_insert_with(|| sys::now(Clock::Monotonic));
            self.semaphore.acquire(at_front, caller);
            starving |= sys::now(Clock::Monotonic).saturating_sub(since) > STARVATION_THRESHOLD;
            let state = self.state.load(Relaxed);
            if state & STARVING != 0 {
                // The lock is ours, and the semaphore has ordered us after its last holder.
                let recovered = if !starving || state < 2 * WAITER { STARVING } else { 0 };
                self.state.fetch_sub(WAITER + recovered - HELD, Relaxed);
                return;
            }
            (awake, spins) = (true, 0);
        }
    }
}

/// A semaphore whose waiters choose their end of the queue.
#[derive(Default)]
struct Semaphore {
    guard: Futex3State,
    permits: Cell<u32>,
    waiters: WaitQueue,
}

// SAFETY: `permits` and `waiters` are used only under `guard`.
unsafe impl Sync for Semaphore {}

impl Semaphore {
    fn acquire(&self, at_front: bool, caller: &mut Caller) {
        let waiter = Waiter::about_to_park();
        self.guard.lock(caller);
        let permits = self.permits.replace(self.permits.get().saturating_sub(1));
        // SAFETY: a waiter in the queue stays until `park` returns. The guard was locked above.
        unsafe {
            match permits {
                0 if at_front => self.waiters.push_front(&waiter),
                0 => self.waiters.push_back(&waiter),
                _ => return self.guard.unlock(caller),
            }
            self.guard.unlock(caller);
        }
        waiter.park(caller);
    }

    fn release(&self, caller: &mut Caller) {
        self.guard.lock(caller);
        let first = self.waiters.pop_front();
        self.permits.set(self.permits.get() + u32::from(first.is_none()));
        // SAFETY: locked above.
        unsafe { self.guard.unlock(caller) };
        if let Some(first) = first {
            first.unpark(caller);
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::thread;
    use std::time::Instant;

    use super::*;

    #[test]
    fn a_starving_waiter_is_handed_the_lock_ahead_of_a_newcomer() {
        let lock: &Go = Box::leak(Box::default());
        let (caller, end) = (&mut Caller::default(), Instant::now() + Duration::from_secs(60));
        let await_state = |wanted: fn(u32) -> bool| loop {
            assert!(Instant::now() < end);
            thread::sleep(STARVATION_THRESHOLD);
            match lock.state.load(Relaxed) {
                state if wanted(state) => break state,
                _ => {}
            }
        };
        lock.lock(caller);
        thread::spawn(|| lock.lock(&mut Caller::default()));
        while await_state(|state| state >= WAITER) & STARVING == 0 {
            // An unlock, and a newcomer that wins before the waiter is up, in one step.
            lock.state.store(HELD | AWAKE, Relaxed);
            lock.semaphore.release(caller);
        }
        // SAFETY: locked above.
        unsafe { lock.unlock(caller) };
        assert!(!lock.try_lock());
        await_state(|state| state == HELD);
    }
}
