//! The shared locks that this process holds, and who may release each.
//!
//! A hold belongs to the thread or greenlet that acquired it. When that ends, the program may still be
//! using what the lock guards, so the hold passes to the process, and any thread may release it.

use std::cell::{Cell, RefCell, UnsafeCell};
use std::mem::ManuallyDrop;

use pyo3::exceptions::{PyMemoryError, PyRuntimeError};
use pyo3::prelude::*;
use pyo3::{ffi, intern};
use rlock_core::{ForkLock, sys};

use super::lifeline;
use super::robust::RobustLock;
use super::segment::Segment;
use crate::greenlets;

/// When a thread dies, the kernel frees the last 2,048 robust mutexes that it took, and no more
/// (`ROBUST_LIST_LIMIT`). This leaves a few for other libraries.
const MAX_HOLDS: usize = 2_000;

pub struct Hold {
    /// A segment is not unmapped while its lock is held.
    lock: &'static RobustLock,
    token: u64,
    greenlet: Option<Py<PyAny>>,
    /// Set when the holder reads `owner_died`, to the exception that it was handling then, or `None`.
    pub read_during: Option<Py<PyAny>>,
}

impl Hold {
    /// Whether the holder has read `owner_died`, and no exception has been raised past it since.
    fn has_repaired(&self, py: Python<'_>) -> bool {
        self.read_during.as_ref().is_some_and(|earlier| {
            let exception = handled_exception(py);
            exception.is_none() || exception.is(earlier)
        })
    }
}

/// `sys.exception()`. A `finally` clause sees the exception that is passing through it.
pub fn handled_exception(py: Python<'_>) -> Bound<'_, PyAny> {
    let [mut class, mut value, mut traceback] = [std::ptr::null_mut(); 3];
    // SAFETY: attached. Each result is a new reference, or null.
    let [_, value, _] = unsafe {
        ffi::PyErr_GetExcInfo(&mut class, &mut value, &mut traceback);
        [class, value, traceback].map(|object| Bound::from_owned_ptr_or_opt(py, object))
    };
    value.unwrap_or_else(|| py.None().into_bound(py))
}

struct ThreadHolds {
    /// No Python code runs while it is borrowed.
    all: RefCell<ManuallyDrop<Vec<Hold>>>,
    /// 0 until the thread has its [`ThreadEnd`].
    limit: Cell<usize>,
}

thread_local! {
    /// It has no destructor, so a lock may be used at any stage of a thread's exit.
    static THREAD: ThreadHolds = const {
        ThreadHolds { all: RefCell::new(ManuallyDrop::new(Vec::new())), limit: Cell::new(0) }
    };
}

fn with_thread<T>(operation: impl FnOnce(&mut Vec<Hold>) -> T) -> T {
    THREAD.with(|thread| operation(&mut thread.all.borrow_mut()))
}

/// The holds of threads that have ended. No Python code runs under the lock.
struct ProcessHolds(ForkLock, UnsafeCell<Vec<Hold>>);

// SAFETY: the list is only used under the lock.
unsafe impl Sync for ProcessHolds {}

static PROCESS: ProcessHolds = ProcessHolds(ForkLock::new(), UnsafeCell::new(Vec::new()));

fn with_process<T>(operation: impl FnOnce(&mut Vec<Hold>) -> T) -> T {
    let guard = PROCESS.0.lock();
    // SAFETY: under the lock. The child of a `fork` leaks its copy, which may be half written.
    unsafe {
        if guard.inherited {
            PROCESS.1.get().write(Vec::new());
        }
        operation(&mut *PROCESS.1.get())
    }
}

/// It lives in a thread's state, which Python clears before `Thread.join` returns. The destructors of
/// the C library's thread-locals run too late for that.
#[pyclass(module = "rlock.shared", frozen)]
struct ThreadEnd(usize);

impl Drop for ThreadEnd {
    fn drop(&mut self) {
        // After a `fork`, and at exit, one thread clears the states of the others.
        if self.0 != sys::this_thread().addr() {
            return;
        }
        THREAD.with(|thread| thread.limit.set(0));
        for hold in with_thread(std::mem::take) {
            with_process(|all| {
                hold.lock.leave_to_process(lifeline::set(hold.token).is_ok());
                all.push(hold);
            });
        }
    }
}

/// Whether this thread may take another lock. If not, [`prepare`] sees to it or says why.
#[inline]
pub fn has_room() -> bool {
    THREAD.with(|thread| thread.all.borrow().len() < thread.limit.get())
}

pub fn prepare(py: Python<'_>) -> PyResult<()> {
    if THREAD.with(|thread| thread.limit.get()) == 0 {
        // SAFETY: attached. The result is borrowed, or null without an error.
        let state = unsafe { Bound::from_borrowed_ptr_or_opt(py, ffi::PyThreadState_GetDict()) };
        let state = state.ok_or_else(|| PyMemoryError::new_err(()))?;
        state.set_item(intern!(py, "rlock.shared"), ThreadEnd(sys::this_thread().addr()))?;
        THREAD.with(|thread| thread.limit.set(MAX_HOLDS));
    }
    let message = "a thread can hold at most 2000 shared locks, since no more are freed if it dies";
    if has_room() { Ok(()) } else { Err(PyRuntimeError::new_err(message)) }
}

/// The caller has just taken `lock`.
#[inline]
pub fn add(py: Python<'_>, segment: &Segment<RobustLock>) {
    let greenlet = greenlets::current(py).map(Bound::unbind);
    // SAFETY: the mapping stays until the release, which removes the hold.
    let lock = unsafe { &*std::ptr::from_ref::<RobustLock>(segment) };
    with_thread(|all| all.push(Hold { lock, token: segment.token(), greenlet, read_during: None }));
}

/// Whether this thread holds the lock for the running greenlet, or for one that has ended.
fn is_threads(py: Python<'_>, token: u64) -> bool {
    let holder = with_thread(|all| {
        let hold = all.iter().rfind(|hold| hold.token == token)?;
        Some(hold.greenlet.as_ref().map(|greenlet| greenlet.bind(py).clone()))
    });
    let Some(holder) = holder else { return false };
    let has_ended = |greenlet: &Bound<'_, PyAny>| {
        greenlet.getattr(intern!(py, "dead")).and_then(|dead| dead.is_truthy()).unwrap_or(false)
    };
    !greenlets::is_on(py)
        || holder.as_ref().map(|holder| holder.as_ptr().addr()) == greenlets::ident()
        || holder.as_ref().is_some_and(has_ended)
}

/// `None` unless the caller may release the lock. `operation` must run no Python code.
pub fn with_callers<T>(
    py: Python<'_>,
    token: u64,
    operation: impl FnOnce(&mut Hold) -> T,
) -> Option<T> {
    let find =
        |all: &mut Vec<Hold>| all.iter_mut().rfind(|hold| hold.token == token).map(operation);
    if is_threads(py, token) { with_thread(find) } else { with_process(find) }
}

/// The usual release: of the thread's latest lock, with no greenlet and no death to consider.
#[inline]
pub fn release_latest(token: u64) -> bool {
    let is_usual = |hold: &mut Hold| {
        hold.token == token && greenlets::is_known_to_be_off() && !hold.lock.owner_died()
    };
    with_thread(|all| all.pop_if(is_usual)).map(|hold| hold.lock.release(false)).is_some()
}

/// Returns false unless the caller may release the lock.
pub fn release(py: Python<'_>, token: u64) -> bool {
    let remove = |all: &mut Vec<Hold>| {
        all.iter().rposition(|hold| hold.token == token).map(|index| all.remove(index))
    };
    if is_threads(py, token) {
        return with_thread(remove).map(|hold| hold.lock.release(hold.has_repaired(py))).is_some();
    }
    let released = with_process(|all| {
        let hold = remove(all)?;
        hold.lock.release_for_process(hold.has_repaired(py));
        lifeline::clear(token);
        if all.is_empty() {
            lifeline::close();
        }
        Some(hold)
    });
    released.is_some()
}

/// The child of a `fork` holds none of its parent's locks. This is no place to drop Python objects.
pub fn note_fork() {
    with_thread(|all| std::mem::forget(std::mem::take(all)));
    lifeline::close();
}
