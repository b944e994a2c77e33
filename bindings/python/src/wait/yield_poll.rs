//! A short poll before a sleep, which leaves the CPU to the thread that is waited for.
//!
//! Under the GIL that thread is often ready to run, and a yield or two spares both of them a sleep.
//! But where other work fills the CPUs, a yield costs a whole time slice. So one slow yield stops
//! the yielding for a while.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rlock_core::{Clock, sys};

/// About two wakes of a sleeping thread.
const POLL: Duration = Duration::from_micros(100);
/// A yield that takes this long has lost a time slice.
const SLOW: Duration = Duration::from_millis(1);
/// About a hundred time slices, so that slow yields cost 1% at most.
const PAUSE: Duration = Duration::from_millis(300);
/// The kernel's timer slack adds about 50 µs.
const NAP: Duration = Duration::from_micros(10);

/// In microseconds. Relaxed throughout: a hint.
static PAUSED_UNTIL: AtomicU64 = AtomicU64::new(0);

fn clock() -> Duration {
    sys::now(Clock::Monotonic)
}

/// Whether `ready` came true within [`POLL`]; `None` if yields are paused.
fn poll(ready: impl Fn() -> bool) -> Option<bool> {
    let start = clock();
    if start < Duration::from_micros(PAUSED_UNTIL.load(Relaxed)) {
        return None;
    }
    let mut spent = Duration::ZERO;
    while spent < POLL && !ready() {
        sys::yield_now();
        spent = clock() - start;
    }
    if spent >= SLOW {
        PAUSED_UNTIL.store((start + spent + PAUSE).as_micros() as u64, Relaxed);
    }
    Some(ready())
}

/// Returns when `ready` is true, or sooner.
pub fn briefly(ready: impl Fn() -> bool) {
    poll(ready);
}

/// Whether `ready` comes true soon. While yields are paused it naps once, so other threads can run.
pub fn or_nap(ready: impl Fn() -> bool) -> bool {
    poll(&ready).unwrap_or_else(|| {
        ready() || {
            sys::nap(NAP);
            ready()
        }
    })
}
