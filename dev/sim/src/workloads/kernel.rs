//! `kernel`: checks that the simulated calls behave as Linux's do.

use std::time::Duration;

use rlock_core::sys::atomic::AtomicU32;
use rlock_core::sys::{self, ANY_CHANNEL, EVERYONE, FutexWord, Wait};
use rlock_core::{Clock, Deadline};

use super::plan::{Outcome, Plan};
use crate::engine;
use crate::machine::{MS, US};

const PERIOD: Duration = Duration::from_millis(1);

/// Three threads sleep on channels 2, 4 and 8, in that order, and the first thread wakes them.
pub fn kernel(_: &'static Plan) -> Outcome {
    let word = engine::place(AtomicU32::new(0))?;
    engine::run(4, move |thread| {
        if thread != 0 {
            sys::nap(PERIOD / 10 * thread as u32);
            assert_eq!(sys::wait(word, 0, 1 << thread, None), Wait::Woken);
            return;
        }
        assert_eq!(sys::wait(word, 1, ANY_CHANNEL, None), Wait::Retry);
        let sleep = |end| sys::wait(word, 0, ANY_CHANNEL, end);
        let deadline = Deadline::after(PERIOD);
        assert_eq!(sys::at_most(2 * PERIOD, Some(deadline), sleep), Wait::TimedOut);
        assert!((deadline.time..deadline.time + PERIOD).contains(&sys::now(Clock::Monotonic)));
        let asleep = sys::now(Clock::Monotonic);
        assert_eq!(sys::at_most(PERIOD, None, sleep), Wait::Retry);
        assert!((PERIOD..2 * PERIOD).contains(&(sys::now(Clock::Monotonic) - asleep)));

        assert_eq!(sys::wake(word.address(), EVERYONE, 16), 0);
        assert_eq!(sys::wake(word.address(), EVERYONE, 4), 1);
        assert_eq!(sys::wake(word.address(), 1, ANY_CHANNEL), 1);
        assert_eq!(sys::wake(word.address(), EVERYONE, 2), 0);
        assert_eq!(sys::wake(word.address(), EVERYONE, ANY_CHANNEL), 1);

        engine::work(MS);
        let start = engine::now();
        assert!(sys::membarrier() && engine::now() < start + US, "nobody else is running");
        engine::completed();
    })
}
