//! The shared locks that this thread holds.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;

use pyo3::prelude::*;

/// When a thread dies, the kernel frees the last 2,048 robust mutexes that it took, and no more
/// (`ROBUST_LIST_LIMIT`). This leaves a few for other libraries.
const MOST: u32 = 2_000;
pub const TOO_MANY: &str =
    "a thread can hold at most 2000 shared locks, since no more are freed if it dies";

// Neither has a destructor, so a lock may be used at any stage of a thread's exit.
thread_local! {
    static COUNT: Cell<u32> = const { Cell::new(0) };
    /// The greenlet that holds each lock, by the lock's token; see [`crate::greenlets::current`].
    static GREENLETS: RefCell<ManuallyDrop<BTreeMap<u64, Py<PyAny>>>> =
        const { RefCell::new(ManuallyDrop::new(BTreeMap::new())) };
}

#[inline]
pub fn are_full() -> bool {
    COUNT.get() >= MOST
}

/// Calls `take` if there is room for one more, and counts that one if it succeeds.
#[inline]
pub fn add(take: impl FnOnce() -> bool) -> bool {
    COUNT.with(|count| {
        let taken = count.get() < MOST && take();
        count.set(count.get() + u32::from(taken));
        taken
    })
}

/// Counts one more, for a thread that had room when its wait began.
pub fn note_waited_for() {
    COUNT.set(COUNT.get() + 1);
}

#[inline]
pub fn remove() {
    COUNT.set(COUNT.get().saturating_sub(1));
}

/// The child of a `fork` holds none of its parent's.
pub fn note_fork() {
    COUNT.set(0);
}

#[cold]
pub fn greenlet(py: Python<'_>, token: u64) -> Option<Bound<'_, PyAny>> {
    GREENLETS.with_borrow(|all| all.get(&token).map(|greenlet| greenlet.bind(py).clone()))
}

#[cold]
pub fn set_greenlet(py: Python<'_>, token: u64, greenlet: Option<Bound<'_, PyAny>>) {
    let last = GREENLETS.with_borrow_mut(|all| {
        let last = all.remove(&token);
        if all.is_empty() {
            all.clear();
        }
        all.extend(greenlet.map(|greenlet| (token, greenlet.unbind())));
        last
    });
    drop(last.map(|greenlet| greenlet.into_bound(py)));
}
