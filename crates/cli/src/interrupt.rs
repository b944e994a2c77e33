//! Defers Ctrl-C and similar signals until the results so far are printed.

use std::ffi::c_int;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use libc::{SIG_DFL, SIG_IGN, sighandler_t};

/// The signal, or 0. Relaxed: it publishes nothing.
static HAPPENED: AtomicI32 = AtomicI32::new(0);

extern "C" fn note(signal: c_int) {
    HAPPENED.store(signal, Relaxed);
}

/// Catches these signals. One that is ignored, as SIGINT is in a shell's background job, stays
/// ignored.
pub fn catch(signals: &[c_int]) {
    for &signal in signals {
        // SAFETY: the handler only stores to an atomic.
        unsafe {
            if libc::signal(signal, SIG_IGN) != SIG_IGN {
                libc::signal(signal, note as *const () as sighandler_t);
            }
        }
    }
}

pub fn happened() -> bool {
    HAPPENED.load(Relaxed) != 0
}

/// If a signal was caught, ends this process with it, so that a shell loop around the command stops
/// too.
pub fn reraise() {
    if happened() {
        // SAFETY: no preconditions.
        unsafe {
            libc::signal(HAPPENED.load(Relaxed), SIG_DFL);
            libc::raise(HAPPENED.load(Relaxed));
        }
    }
}
