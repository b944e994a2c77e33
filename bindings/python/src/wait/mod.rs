//! Blocking without the GIL, and with an ear for signals.
//!
//! No signal ends a wait in the core, so the main thread, which alone runs Python's handlers, waits
//! in slices and runs them in between. Other threads sleep undisturbed, unless a check must be able
//! to end their hangs. Greenlets wait in a [`Line`].

mod claims;
mod contend;
mod courtesy;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pyo3::prelude::*;
use rlock_core::event::{Event, Watch};
use rlock_core::{Deadline, sys};

use crate::green::{self, Line};
use crate::timeout::Timeout;
use crate::watch;
pub use claims::Claims;
pub use contend::{Contested, contend, insist};

/// The longest that a signal handler waits for its turn.
pub const SLICE: Duration = Duration::from_millis(20);

/// Relaxed throughout: written once, on import.
static MAIN_THREAD: AtomicUsize = AtomicUsize::new(0);

pub fn find_main_thread(py: Python<'_>) -> PyResult<()> {
    let thread = py.import("threading")?.call_method0("main_thread")?;
    MAIN_THREAD.store(thread.getattr("ident")?.extract()?, Relaxed);
    Ok(())
}

/// The first test covers the child of a `fork`, and the second an embedded interpreter.
fn is_main_thread() -> bool {
    sys::thread_id() == sys::process_id() || sys::this_thread().addr() == MAIN_THREAD.load(Relaxed)
}

/// Whether this thread must do [`between_slices`] as it waits.
fn waits_in_slices() -> bool {
    is_main_thread() || watch::ends_hangs()
}

fn between_slices(py: Python<'_>) -> PyResult<()> {
    py.check_signals()?;
    poll_watchers()
}

/// Raises if a check has found that this thread hangs.
pub fn poll_watchers() -> PyResult<()> {
    watch::poll(is_main_thread())
}

/// The earlier of `deadline` and the end of `period`.
fn at_most(period: Duration, deadline: Option<Deadline>) -> Option<Deadline> {
    let end = Deadline::after(period);
    deadline.filter(|deadline| deadline.time <= end.time).or(Some(end))
}

/// Calls `wait` without the GIL until it succeeds, the time is up or a signal handler raises.
/// `wait` must miss nothing that happens between two calls. A greenlet asks `is_ready` instead.
pub fn block(
    py: Python<'_>,
    line: Line,
    timeout: Timeout,
    is_ready: impl Fn() -> bool,
    mut wait: impl FnMut(Option<Deadline>) -> bool + Send,
) -> PyResult<bool> {
    if timeout == Timeout::NOW {
        return green::fail_at_once(py);
    }
    let deadline = timeout.deadline();
    if green::is_on(py) {
        line.wait(py, deadline, |place| Ok(is_ready() && place.wake_next().map(|()| true)?))
    } else if waits_in_slices() {
        in_slices(deadline, |end| py.detach(|| wait(end)), || between_slices(py))
    } else {
        Ok(py.detach(|| wait(deadline)))
    }
}

/// [`block`], after a short poll.
pub fn poll_then_block(
    py: Python<'_>,
    line: Line,
    timeout: Timeout,
    is_ready: impl Fn() -> bool + Sync,
    wait: impl Fn(Option<Deadline>) -> bool + Sync,
) -> PyResult<bool> {
    let mut polls = true;
    block(py, line, timeout, &is_ready, |deadline| {
        std::mem::take(&mut polls) && courtesy::soon(&is_ready) || wait(deadline)
    })
}

/// Waits until `event` has been set since `watch`. Whoever sets it wakes its [`Line`].
pub fn for_event(py: Python<'_>, event: &Event, watch: Watch, timeout: Timeout) -> PyResult<bool> {
    let was_set = || event.was_set_since(watch);
    poll_then_block(py, Line::of(event), timeout, was_set, |end| event.wait_since(watch, end))
}

/// A waiter whose slices ended just as holds did would overtake every sleeper that the unlock wakes.
/// So their length varies, by the low bits of the clock.
fn uneven_slice() -> Duration {
    SLICE - Duration::from_micros(sys::ticks() % 1021 * 8)
}

fn in_slices(
    deadline: Option<Deadline>,
    mut slice: impl FnMut(Option<Deadline>) -> bool,
    run_handlers: impl Fn() -> PyResult<()>,
) -> PyResult<bool> {
    loop {
        let end = at_most(uneven_slice(), deadline);
        if slice(end) {
            return Ok(true);
        }
        if end == deadline {
            return Ok(false);
        }
        run_handlers()?;
    }
}
