//! The locks without an owner, which any thread may release.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::{Deadline, RawMutex, RawSpinLock, sys};

use super::lockable::{Lockable, add_lock, lock_methods};
use crate::hooks;
use crate::timeout::{Timeout, time_left};
use crate::wait::{Contended, POLL_PERIOD, Queue, Role};

/// The core's mutex, with a reset for the child of a `fork`. With `FIFO`, nobody passes a waiter.
#[derive(Default)]
pub struct Mutex<const FIFO: bool = false> {
    raw: UnsafeCell<RawMutex>,
    /// Lets only one of two racing releases succeed: the core's unlock does not say whether it did.
    held: AtomicBool,
    queue: Queue,
}

// SAFETY: `RawMutex` is `Sync`, and only `reset` writes to it in any other way.
unsafe impl<const FIFO: bool> Sync for Mutex<FIFO> {}

impl<const FIFO: bool> Mutex<FIFO> {
    #[inline]
    fn raw(&self) -> &RawMutex {
        // SAFETY: never borrowed mutably.
        unsafe { &*self.raw.get() }
    }

    #[inline]
    fn mark_held(&self, taken: bool) -> bool {
        if taken {
            // Release: another thread that releases this hold sees the mutex as taken.
            self.held.store(true, Release);
        }
        taken
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        // Acquire: pairs with `mark_held`.
        self.held.load(Acquire)
    }

    /// Returns false if it was free.
    #[inline]
    pub fn release(&self) -> bool {
        // Acquire: pairs with `mark_held`. Without the GIL, two releases can race.
        let held =
            if cfg!(Py_GIL_DISABLED) { self.held.swap(false, Acquire) } else { self.is_held() };
        if held {
            // Relaxed: the unlock publishes it.
            self.held.store(false, Relaxed);
            // SAFETY: it guards no Rust data.
            unsafe { self.raw().unlock() };
        }
        held
    }

    /// Unlike an unlock, this also forgets the parent's spinners and any reservation.
    pub fn reset(&self) {
        // SAFETY: called where no other thread exists. The bytes are all atomics, and hold no
        // pointer, so a misplaced call can strand a waiter but touches no other memory.
        unsafe { self.raw.get().write(RawMutex::new()) };
        // Relaxed: there is no other thread.
        self.held.store(false, Relaxed);
    }
}

impl<const FIFO: bool> Contended for Mutex<FIFO> {
    fn looks_free(&self) -> bool {
        !self.raw().is_locked()
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.mark_held(self.raw().try_lock())
    }

    fn take_until(&self, deadline: Option<Deadline>) -> bool {
        self.mark_held(self.raw().lock_until(deadline))
    }

    #[inline]
    fn role(&self) -> Role {
        if FIFO { Role::Fifo } else { Role::Exclusive }
    }

    #[inline]
    fn try_barge(&self) -> bool {
        self.mark_held(self.raw().parts().lock_if_unreserved())
    }

    #[inline]
    fn queue(&self) -> &Queue {
        &self.queue
    }
}

#[derive(Default)]
struct Spinner(RawSpinLock, Queue);

impl Spinner {
    fn is_held(&self) -> bool {
        self.0.is_locked()
    }

    #[inline]
    fn release(&self) -> bool {
        let held = self.0.is_locked();
        if held {
            self.reset();
        }
        held
    }

    #[inline]
    fn reset(&self) {
        // SAFETY: it guards no Rust data.
        unsafe { self.0.unlock() };
    }
}

impl Contended for Spinner {
    const WAITS_IN_CORE: Option<Duration> = Some(POLL_PERIOD);

    fn looks_free(&self) -> bool {
        !self.0.is_locked()
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.0.try_lock()
    }

    fn take_until(&self, deadline: Option<Deadline>) -> bool {
        let Some(deadline) = deadline else {
            self.0.lock();
            return true;
        };
        while !(self.looks_free() && self.try_take()) {
            if time_left(deadline).is_zero() {
                return false;
            }
            sys::yield_now();
        }
        true
    }

    #[inline]
    fn queue(&self) -> &Queue {
        &self.1
    }
}

macro_rules! plain_lock {
    ($(#[$doc:meta])* $class:ident($inner:ty)) => {
        $(#[$doc])*
        #[pyclass(module = "rlock", frozen, subclass, weakref)]
        #[derive(Default)]
        pub struct $class($inner);

        hooks::exclusive_lock!($class);

        impl Lockable for $class {
            #[inline]
            fn raw(&self) -> &impl Contended {
                &self.0
            }

            #[inline]
            fn unlock(&self) -> bool {
                self.0.release()
            }

            fn is_locked(&self) -> bool {
                self.0.is_held()
            }
        }

        lock_methods! {
            #[pymethods]
            impl $class {
                #[new]
                #[pyo3(signature = (*_args, **_kwargs), text_signature = "()")]
                fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
                    Self::default()
                }

                fn __init__(&self, py: Python<'_>) {
                    hooks::made(py, self);
                }

                fn _at_fork_reinit(&self) {
                    hooks::reset(self);
                    self.0.reset();
                }
            }
        }
    };
}

plain_lock! {
    /// A mutual-exclusion lock, like threading.Lock.
    ///
    /// Use it in a `with` statement. Any thread may release it.
    Lock(Mutex)
}

plain_lock! {
    /// The C library's futex_mutex_t, with Lock's interface. Lock is built on the same mutex.
    FutexMutex(Mutex)
}

plain_lock! {
    /// A lock whose waiters spin and yield but never sleep, with Lock's interface.
    ///
    /// A waiter lets the GIL go, and keeps a CPU busy. There is no order among waiters.
    SpinLock(Spinner)
}

plain_lock! {
    /// A lock that serves waiters strictly in order of arrival, with Lock's interface.
    ///
    /// A waiter that times out or is interrupted gives up its turn. Under contention the order costs
    /// a switch of threads for each acquire.
    TicketLock(Mutex<true>)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    add_lock!(module, Lock);
    add_lock!(module, FutexMutex);
    add_lock!(module, SpinLock);
    add_lock!(module, TicketLock);
    Ok(())
}
