//! Greenlets, once gevent or eventlet has made them `threading`'s threads.
//!
//! A lock's owner is then a greenlet, and a wait must let the other greenlets of its thread run.
//! The patch may come at any time, so no object remembers which kind it is.

mod detect;

use pyo3::intern;
use pyo3::prelude::*;

pub use detect::{install, is_known_to_be_off, is_on, new_held_lock};

/// The end of a call that may not wait. gevent's lock runs the other greenlets when it fails so,
/// and a loop that polls a lock depends on that.
pub fn fail_at_once(py: Python<'_>) -> PyResult<bool> {
    if is_on(py) {
        new_held_lock(py)?.call_method1(intern!(py, "acquire"), (false,))?;
    }
    Ok(false)
}

fn running(py: Python<'_>) -> Option<Bound<'_, PyAny>> {
    detect::greenlet_module(py)?.call_method0(intern!(py, "getcurrent")).ok()
}

/// Whether the caller is the library's event loop, its *hub*, which runs callbacks and cannot wait.
pub fn is_hub(py: Python<'_>) -> bool {
    let Some(running) = running(py) else { return false };
    let is_gevents =
        || running.is_instance(&detect::loaded(py, "gevent.hub")?.getattr("Hub").ok()?).ok();
    let is_eventlets = || {
        let hub = detect::loaded(py, "eventlet.hubs")?.call_method0("get_hub").ok()?;
        Some(hub.getattr("greenlet").ok()?.is(&running))
    };
    is_gevents() == Some(true) || is_eventlets() == Some(true)
}

/// The running greenlet, unless that is its thread's first. The first stands for the thread, so a
/// lock that was taken before the patch has the same owner after it.
///
/// It may run Python code, to end greenlets that other threads have dropped, but a second call
/// finds none until the GIL has been let go.
pub fn current(py: Python<'_>) -> Option<Bound<'_, PyAny>> {
    if is_known_to_be_off() {
        return None;
    }
    let greenlet = running(py)?;
    (!greenlet.getattr(intern!(py, "parent")).ok()?.is_none()).then_some(greenlet)
}

/// The address of [`current`], for the code beneath a Python method.
#[inline]
pub fn ident() -> Option<usize> {
    if is_known_to_be_off() { None } else { ask_ident() }
}

#[cold]
#[inline(never)]
fn ask_ident() -> Option<usize> {
    // SAFETY: only Python methods ask who the caller is, and they do so attached.
    current(unsafe { Python::assume_attached() }).map(|greenlet| greenlet.as_ptr().addr())
}
