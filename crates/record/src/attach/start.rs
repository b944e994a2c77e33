//! Decides whether this process records: at its first lock call, or else as the library starts.

use super::{environment, lease};
use crate::recorder::{OFF, Recorder, STATE, UNKNOWN};
use crate::{check, switch};

impl Recorder {
    /// The recorder, if this program runs under `--profile` or `--check`, or an observer asks.
    #[inline]
    pub fn get() -> Option<Self> {
        match state() {
            OFF if switch::is_recorder_requested() => lease::start(),
            state => Self::from_state(state),
        }
    }
}

#[inline]
fn state() -> u64 {
    match STATE.get() {
        UNKNOWN => environment::attach(),
        state => state,
    }
}

/// Decides before `main` can clear the environment or give up its rights.
extern "C" fn at_start() {
    if state() == UNKNOWN {
        STATE.replace(UNKNOWN, OFF);
    }
    // SAFETY: libc drops the handler if this library is unloaded.
    unsafe { libc::pthread_atfork(None, None, Some(lease::after_fork_in_child)) };
    if Recorder::attached().is_some_and(Recorder::checks) {
        check::install_handlers();
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = at_start;
