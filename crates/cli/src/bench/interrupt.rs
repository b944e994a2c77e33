//! Ctrl-C: put off until the complete runs are printed.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::{SIG_DFL, SIG_IGN, SIGINT, sighandler_t};

/// Relaxed: it publishes nothing.
static HAPPENED: AtomicBool = AtomicBool::new(false);

extern "C" fn note(_: c_int) {
    HAPPENED.store(true, Relaxed);
}

/// An ignored SIGINT, as in a shell's background job, stays ignored.
pub fn catch() {
    // SAFETY: the handler only stores to an atomic.
    unsafe {
        if libc::signal(SIGINT, SIG_IGN) != SIG_IGN {
            libc::signal(SIGINT, note as *const () as sighandler_t);
        }
    }
}

pub fn happened() -> bool {
    HAPPENED.load(Relaxed)
}

/// Dies of the signal if it came, so that a shell loop around the command ends too.
pub fn pass_on() {
    if happened() {
        // SAFETY: no preconditions.
        unsafe {
            libc::signal(SIGINT, SIG_DFL);
            libc::raise(SIGINT);
        }
    }
}
