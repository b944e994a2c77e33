//! Locks without an owner or an order: any thread may release them.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::{Deadline, RawMutex, RawSpinLock, sys};

use super::{Lockable, lock_methods};
use crate::deadline::time_left;
use crate::timeout::Timeout;
use crate::wait::{self, Claims, Contested};
use crate::watch;

/// The tuned mutex, with a reset for the child of a `fork`.
#[derive(Default)]
pub struct Mutex {
    raw: UnsafeCell<RawMutex>,
    /// Lets only one of two racing releases succeed: the core's unlock does not say whether it did.
    held: AtomicBool,
    claims: Claims,
}

// SAFETY: `RawMutex` is `Sync`, and only `reset` writes to it in any other way.
unsafe impl Sync for Mutex {}

impl Mutex {
    #[inline]
    fn raw(&self) -> &RawMutex {
        // SAFETY: never borrowed mutably.
        unsafe { &*self.raw.get() }
    }

    #[inline]
    fn note(&self, taken: bool) -> bool {
        if taken {
            // Release: a thread that unlocks for this one sees the marks that it left.
            self.held.store(true, Release);
        }
        taken
    }

    #[inline]
    fn is_held(&self) -> bool {
        // Acquire: pairs with `note`.
        self.held.load(Acquire)
    }

    /// Returns false if it was free.
    #[inline]
    pub fn release(&self) -> bool {
        // Acquire: pairs with `note`. Without the GIL, two releases can race.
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

impl Contested for Mutex {
    fn looks_free(&self) -> bool {
        !self.raw().is_locked()
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.note(self.raw().try_lock())
    }

    fn take_until(&self, deadline: Option<Deadline>) -> bool {
        self.note(self.raw().lock_until(deadline))
    }

    #[inline]
    fn try_in_turn(&self) -> bool {
        !self.must_give_way() && self.note(self.raw().parts().lock_if_unreserved())
    }

    #[inline]
    fn claims(&self) -> &Claims {
        &self.claims
    }
}

#[derive(Default)]
struct Spinner(RawSpinLock, Claims);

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

impl Contested for Spinner {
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
    fn claims(&self) -> &Claims {
        &self.1
    }
}

macro_rules! plain_lock {
    ($(#[$doc:meta])* $class:ident($inner:ty)) => {
        $(#[$doc])*
        #[pyclass(module = "rlock", frozen, subclass, weakref)]
        #[derive(Default)]
        pub struct $class($inner);

        watch::watched!($class, stringify!($class));

        impl Lockable for $class {
            #[inline]
            fn try_lock(&self, may_wait: bool) -> bool {
                self.0.try_first(may_wait)
            }

            fn wait(&self, py: Python<'_>, timeout: Timeout) -> PyResult<bool> {
                wait::contend(py, self.line(), &self.0, timeout)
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
                    watch::made(py, self);
                }

                fn _at_fork_reinit(&self) {
                    watch::reset(self);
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

impl Lock {
    /// Takes the lock again after a condition's wait, even if it returns an error.
    pub fn restore(&self, py: Python<'_>) -> PyResult<()> {
        watch::retake(py, self, || self.try_lock(true), || wait::insist(py, self.line(), &self.0))
    }
}
