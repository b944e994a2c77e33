//! What the classes with `threading.Lock`'s interface have in common.

use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::fastcall::Arg;
use crate::greenlets;
use crate::hooks::{self, Hooked};
use crate::timeout::Timeout;
use crate::wait::{self, Contended};

/// What stands behind one of these classes.
pub trait Lockable: Hooked + Sized {
    /// Why a release was refused.
    const NOT_HELD: &str = "release unlocked lock";
    /// Whether [`Self::prepare`] does anything, so that a fast call's failure is not the last word.
    const PREPARES: bool = false;

    /// The lock itself, without its owner.
    fn raw(&self) -> &impl Contended;
    /// Returns false, and changes nothing, if the caller may not release the lock.
    fn unlock(&self) -> bool;
    fn is_locked(&self) -> bool;

    /// Whether [`Self::unlock`] would succeed.
    fn may_unlock(&self) -> bool {
        self.is_locked()
    }

    /// Whether the caller holds a reentrant lock at least `depth` times.
    fn is_held_by_caller(&self, _depth: u64) -> bool {
        false
    }

    /// The first attempt. A caller that `may_wait` leaves a free lock to a starving waiter.
    #[inline]
    fn try_lock(&self, may_wait: bool) -> bool {
        self.raw().try_acquire(may_wait)
    }

    /// Follows a wait that took [`Self::raw`].
    fn become_owner(&self) {}

    /// Comes before an acquire that is not a fast call. It may refuse the caller.
    #[inline]
    fn prepare(&self, _py: Python<'_>) -> PyResult<()> {
        Ok(())
    }

    /// The call `is_scoped` if it begins a `with` block.
    fn lock(&self, py: Python<'_>, timeout: Timeout, is_scoped: bool) -> PyResult<bool> {
        self.prepare(py)?;
        if self.is_held_by_caller(1) {
            return Ok(self.try_lock(false));
        }
        let mut call = hooks::acquiring(py, self, timeout).scoped(is_scoped);
        if !self.try_lock(timeout != Timeout::NOW) {
            call.before_wait()?;
            let outcome = wait::acquire(py, self.raw(), timeout);
            if !matches!(outcome, Ok(true)) {
                call.gave_up(&outcome);
                return outcome;
            }
            self.become_owner();
        }
        call.acquired();
        Ok(true)
    }

    /// Takes the lock again after a condition's wait. It is held even after an error.
    fn retake(&self, py: Python<'_>) -> PyResult<()> {
        let (mut call, mut outcome) =
            (hooks::acquiring(py, self, Timeout::Never).retaking(), Ok(()));
        if !self.raw().try_acquire(true) {
            // It refuses no retake.
            _ = call.before_wait();
            outcome = wait::acquire_uninterruptibly(py, self.raw());
        }
        self.become_owner();
        call.acquired();
        outcome
    }

    fn release_and_wake(&self, py: Python<'_>) -> PyResult<()> {
        if hooks::is_on() && self.may_unlock() && !self.is_held_by_caller(2) {
            hooks::releasing(py, self);
        }
        if !self.unlock() {
            return Err(PyRuntimeError::new_err(Self::NOT_HELD));
        }
        self.raw().queue().wake_first(py)
    }

    /// An exception is leaving the `with` block.
    fn note_exception(&self, _py: Python<'_>) {}

    /// `__exit__`. Before 3.15, `threading`'s locks take any number of arguments.
    fn exit(&self, exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        if cfg!(Py_3_15) && exception.len() != 3 {
            return Err(PyTypeError::new_err("__exit__ expected 3 arguments"));
        }
        if exception.iter().any(|argument| !argument.is_none()) {
            self.note_exception(exception.py());
        }
        self.release_and_wake(exception.py())
    }

    /// What `repr` shows before the address.
    fn details(&self) -> String {
        String::new()
    }

    /// The fast call for `__enter__`.
    #[inline(always)]
    fn lock_fast(&self) -> Option<bool> {
        (!hooks::is_on() && self.try_lock(true)).then_some(true)
    }

    /// The fast call for `release` and `__exit__`.
    #[inline(always)]
    fn unlock_fast(&self) -> Option<()> {
        hooks::off()?;
        self.raw().queue().if_empty(|| self.unlock().then_some(()))
    }
}

/// Gives a [`Lockable`] class its Python methods, beside those in the braces.
macro_rules! lock_methods {
    // `#[pymethods]` comes from the caller, or pyo3's code for `__init__` breaks macro hygiene.
    ($hash:tt $pymethods:tt impl $class:ident { $($methods:tt)* }) => {
        $hash $pymethods
        impl $class {
            /// Take the lock, and return whether that succeeded.
            ///
            /// Wait at most `timeout` seconds (-1 sets no limit), or not at all if `blocking` is
            /// false. A wait lets other threads run, and Ctrl-C ends it.
            #[pyo3(
                signature = (blocking = $crate::timeout::Truth(true), timeout = -1.0),
                text_signature = "($self, /, blocking=True, timeout=-1)"
            )]
            fn acquire(
                &self,
                py: Python<'_>,
                blocking: $crate::timeout::Truth,
                timeout: f64,
            ) -> PyResult<bool> {
                self.lock(py, Timeout::of_lock(py, blocking, timeout)?, false)
            }

            /// Release the lock. Raise RuntimeError if it is not held.
            fn release(&self, py: Python<'_>) -> PyResult<()> {
                self.release_and_wake(py)
            }

            /// Return whether any thread holds the lock.
            fn locked(&self) -> bool {
                self.is_locked()
            }

            /// Take the lock.
            fn __enter__(&self, py: Python<'_>) -> PyResult<bool> {
                self.lock(py, Timeout::Never, true)
            }

            /// Release the lock.
            #[pyo3(signature = (*exception))]
            fn __exit__(&self, exception: &Bound<'_, pyo3::types::PyTuple>) -> PyResult<()> {
                self.exit(exception)
            }

            fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
                let state = if this.get().is_locked() { "locked" } else { "unlocked" };
                let (class, details) = (this.get_type().fully_qualified_name()?, this.get().details());
                Ok(format!("<{state} {class} object {details}at {:p}>", this.as_ptr()))
            }

            $($methods)*
        }
    };
}
pub(crate) use lock_methods;

/// Adds a [`Lockable`] class to a module. Its instances must hold no Python object.
macro_rules! add_lock {
    ($module:expr, $class:ty) => {
        $crate::fastcall::fast_calls!($module, $class, |this| {
            "acquire" args @ ([] | [_]) => {
                $crate::hooks::off()?;
                $crate::types::lockable::acquire_fast(args, |waits| this.try_lock(waits))
                    .filter(|&taken| taken || !<$class>::PREPARES)
            },
            "__enter__" [] => this.lock_fast(),
            "release" [] => this.unlock_fast(),
            "__exit__" [_, _, _] => this.unlock_fast(),
        });
        $crate::hooks::add_class(|object| {
            Some($crate::hooks::Hooked::id(object.cast::<$class>().ok()?.get()))
        });
        $crate::fastcall::binder::install(&$module.py().get_type::<$class>())?;
    };
}
pub(crate) use add_lock;

/// The fast call for `acquire()` and `acquire(blocking)`. `take` is given `blocking`.
#[inline]
pub fn acquire_fast(args: &[Arg], take: impl FnOnce(bool) -> bool) -> Option<bool> {
    let blocking = args.first().map_or(Some(true), |blocking| blocking.bool())?;
    let taken = take(blocking);
    (taken || !blocking && greenlets::is_known_to_be_off()).then_some(taken)
}
