//! How one waiter sleeps, and is woken.
//!
//! A thread sleeps on a futex. A greenlet sleeps on a lock of gevent's or eventlet's, its *gate*, so
//! that the other greenlets of its thread run. Neither library can be trusted with a wake from another
//! thread, and another process cannot send one, so a greenlet also polls.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use pyo3::intern;
use pyo3::prelude::*;
use rlock_core::Deadline;
use rlock_core::sys::{self, ANY_CHANNEL, FutexWord};

use crate::greenlets;

const AWAKE: u32 = 0;
const ASLEEP: u32 = 1;
/// The next sleep, or the present one, ends at once.
const UNPARKED: u32 = 2;

pub enum Parker {
    Thread(ThreadParker),
    Greenlet(Gate),
}

impl Parker {
    /// For the caller. It may run Python code.
    pub fn new(py: Python<'_>) -> PyResult<Self> {
        Ok(if greenlets::is_on(py) {
            Self::Greenlet(Gate(greenlets::new_held_lock(py)?.unbind()))
        } else {
            Self::Thread(ThreadParker(AtomicU32::new(AWAKE)))
        })
    }

    pub fn is_greenlet(&self) -> bool {
        matches!(self, Self::Greenlet(_))
    }

    /// Without `py` a greenlet is left to its next poll. With it, the greenlet must be this thread's.
    pub fn unpark(&self, py: Option<Python<'_>>) -> PyResult<()> {
        match (self, py) {
            (Self::Thread(thread), _) => thread.unpark(),
            (Self::Greenlet(gate), Some(py)) => gate.open(py)?,
            (Self::Greenlet(_), None) => {}
        }
        Ok(())
    }
}

pub struct ThreadParker(AtomicU32);

impl ThreadParker {
    pub fn is_unparked(&self) -> bool {
        // Relaxed: a hint.
        self.0.load(Relaxed) == UNPARKED
    }

    /// Returns false if the sleep ended for another reason: the deadline, or a signal.
    pub fn park(&self, end: Option<Deadline>) -> bool {
        // Relaxed: the swap below decides.
        if self.0.compare_exchange(AWAKE, ASLEEP, Relaxed, Relaxed).is_ok() {
            sys::wait(&self.0, ASLEEP, ANY_CHANNEL, end);
        }
        // Acquire: sees the release that led to the unpark.
        self.0.swap(AWAKE, Acquire) == UNPARKED
    }

    fn unpark(&self) {
        // Release: pairs with `park`.
        if self.0.swap(UNPARKED, Release) == ASLEEP {
            sys::wake(self.0.address(), 1, ANY_CHANNEL);
        }
    }
}

/// It is held, except between an unpark and the end of the sleep.
pub struct Gate(Py<PyAny>);

impl Gate {
    /// Raises what is thrown into the greenlet meanwhile.
    pub fn park(&self, py: Python<'_>, longest: Duration) -> PyResult<()> {
        let arguments = (true, longest.as_secs_f64());
        self.0.bind(py).call_method1(intern!(py, "acquire"), arguments).map(drop)
    }

    fn open(&self, py: Python<'_>) -> PyResult<()> {
        let gate = self.0.bind(py);
        if gate.call_method0(intern!(py, "locked"))?.is_truthy()? {
            gate.call_method0(intern!(py, "release"))?;
        }
        Ok(())
    }
}
