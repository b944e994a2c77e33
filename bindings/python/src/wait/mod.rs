//! How a call waits: without the GIL, and so that Ctrl-C ends it.
//!
//! Every object that can be waited for has a [`Queue`]. A waiter joins it and parks, and a release or
//! a notification unparks it. `parker.rs` hides whether the waiter is a thread or a greenlet.
//! A wait for a lock or a permit has one step before that: see `acquire.rs`.

mod acquire;
mod foreign;
mod parker;
mod queue;
mod yield_poll;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pyo3::prelude::*;
use rlock_core::event::{Event, Watch};
use rlock_core::{Deadline, sys};

use crate::timeout::{Timeout, time_left};
use crate::{greenlets, hooks};
pub use acquire::{Contended, acquire, acquire_uninterruptibly};
pub use foreign::{acquire_foreign, unless_hung};
pub use queue::{Place, Queue, Role};

/// How often a waiter looks for itself, where nothing would wake it.
pub const POLL_PERIOD: Duration = Duration::from_millis(20);

/// Relaxed throughout: written once, on import.
static MAIN_THREAD: AtomicUsize = AtomicUsize::new(0);

pub fn find_main_thread(py: Python<'_>) -> PyResult<()> {
    let thread = py.import("threading")?.call_method0("main_thread")?;
    MAIN_THREAD.store(thread.getattr("ident")?.extract()?, Relaxed);
    Ok(())
}

/// The first test covers the child of a `fork`, and the second an embedded interpreter.
pub fn is_main_thread() -> bool {
    sys::thread_id() == sys::process_id() || sys::this_thread().addr() == MAIN_THREAD.load(Relaxed)
}

/// Whether an exception can end this thread's wait. Only the main thread runs signal handlers, but a
/// check may end any thread's hang.
fn can_be_interrupted() -> bool {
    is_main_thread() || hooks::ends_hangs()
}

/// Raises if a check has found that this thread hangs.
pub fn check_hang() -> PyResult<()> {
    hooks::check_hang(is_main_thread())
}

/// How long a thread that has `waited` may sleep before it looks for interrupts again.
///
/// A signal normally ends the sleep by itself. It does not if it came just before the sleep, went to
/// another thread, or is `_thread.interrupt_main()`. The looks that catch those get rarer, so an idle
/// thread wakes a dozen times in a day.
fn time_to_next_check(waited: Duration) -> Duration {
    if hooks::ends_hangs() { POLL_PERIOD } else { POLL_PERIOD.max(3 * waited) }
}

/// The earlier of `deadline` and the end of `period`.
pub fn at_most(period: Duration, deadline: Option<Deadline>) -> Option<Deadline> {
    let end = Deadline::after(period);
    deadline.filter(|deadline| deadline.time <= end.time).or(Some(end))
}

fn has_passed(deadline: Option<Deadline>) -> bool {
    deadline.is_some_and(|deadline| time_left(deadline).is_zero())
}

/// What a queued waiter waits for.
trait Goal: Sync {
    /// Whether [`Self::try_reach`] is likely to succeed.
    fn looks_reachable(&self, place: &Place<'_>) -> bool;
    fn try_reach(&self, place: &Place<'_>) -> bool;

    /// Blocks a thread, which has let the GIL go, until it reaches the goal. It may return false at
    /// any time, and must by `end`.
    fn block(&self, place: &Place<'_>, end: Option<Deadline>) -> bool {
        block_parked(self, place, end)
    }
}

/// The thread tries as soon as it is unparked, since getting the GIL back can take milliseconds.
fn block_parked(goal: &(impl Goal + ?Sized), place: &Place<'_>, end: Option<Deadline>) -> bool {
    while !goal.try_reach(place) {
        // A signal that came while the main thread was awake would not end its next sleep.
        if !place.park_thread(end) || is_main_thread() {
            return goal.try_reach(place);
        }
    }
    true
}

/// Parks until the goal is reached, the deadline passes, or an exception ends the wait. Unless
/// `is_interruptible`, only a greenlet can get an exception.
fn wait_in_queue(
    py: Python<'_>,
    place: &Place<'_>,
    goal: &impl Goal,
    deadline: Option<Deadline>,
    is_interruptible: bool,
) -> PyResult<bool> {
    let wait = || loop {
        place.refresh();
        // Waking a greenlet can raise, so it must not follow the taking of a lock.
        if place.is_greenlet() && goal.looks_reachable(place) {
            place.wake_next(py)?;
        }
        if goal.try_reach(place) {
            return Ok(true);
        }
        if has_passed(deadline) {
            return Ok(false);
        }
        let mut end = deadline;
        if is_interruptible && !place.is_greenlet() && can_be_interrupted() {
            place.while_absent(|| py.check_signals().and_then(|()| check_hang()))?;
            end = at_most(time_to_next_check(place.waited()), deadline);
        }
        if place.park(py, end, || goal.block(place, end))? {
            return Ok(true);
        }
    };
    match wait() {
        Ok(true) => Ok(true),
        outcome if place.is_greenlet() => place.wake_next(py).and(outcome),
        outcome => outcome,
    }
}

/// A goal that takes nothing from other waiters.
struct Until<F>(F);

impl<F: Fn() -> bool + Sync> Goal for Until<F> {
    fn looks_reachable(&self, _: &Place<'_>) -> bool {
        self.0()
    }

    fn try_reach(&self, _: &Place<'_>) -> bool {
        self.0()
    }
}

/// Waits for [`Queue::notify`] to reach `place`.
pub fn for_notification(py: Python<'_>, place: &Place<'_>, timeout: Timeout) -> PyResult<bool> {
    if timeout == Timeout::NOW {
        return greenlets::fail_at_once(py);
    }
    wait_in_queue(py, place, &Until(|| place.is_notified()), timeout.deadline(), true)
}

/// Waits until `event` has been set since `watch`. Whoever sets it calls [`Queue::wake_all`].
pub fn for_event(
    py: Python<'_>,
    queue: &Queue,
    (event, watch): (&Event, Watch),
    timeout: Timeout,
) -> PyResult<bool> {
    if timeout == Timeout::NOW {
        return greenlets::fail_at_once(py);
    }
    let (deadline, place) = (timeout.deadline(), queue.join(py, Role::Listener, Duration::ZERO)?);
    wait_in_queue(py, &place, &Until(|| event.was_set_since(watch)), deadline, true)
}
