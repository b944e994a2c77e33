//! The classes with `threading.Lock`'s interface.

mod plain;
mod reentrant;
mod rwlock;
mod ticket;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::green::{self, Line};
use crate::timeout::Timeout;
use crate::watch::{self, Watched};
pub use plain::Lock;
pub use reentrant::RLock;

/// What stands behind one of these classes.
pub trait Lockable: Watched + Sized {
    /// Why a release was refused.
    const NOT_HELD: &str = "release unlocked lock";
    /// Whether [`Self::prepare`] does anything, so that a shortcut's failure is not the last word.
    const PREPARES: bool = false;

    /// The first attempt. A caller that `may_wait` leaves a free lock to a starving waiter.
    fn try_lock(&self, may_wait: bool) -> bool;
    /// What follows a failed [`Self::try_lock`].
    fn wait(&self, py: Python<'_>, timeout: Timeout) -> PyResult<bool>;
    /// Returns false, and changes nothing, if the caller may not release the lock.
    fn unlock(&self) -> bool;
    fn is_locked(&self) -> bool;

    /// Where greenlets wait for it.
    fn line(&self) -> Line {
        Line::of(self)
    }

    /// What comes before an acquire that is not a shortcut. It may refuse the caller.
    #[inline]
    fn prepare(&self) -> PyResult<()> {
        Ok(())
    }

    fn lock(&self, py: Python<'_>, timeout: Timeout) -> PyResult<bool> {
        self.prepare()?;
        let try_lock = || self.try_lock(timeout != Timeout::NOW);
        if watch::is_on() {
            return watch::lock(py, self, timeout, try_lock, || self.wait(py, timeout));
        }
        if try_lock() { Ok(true) } else { self.wait(py, timeout) }
    }

    fn release_and_wake(&self, py: Python<'_>) -> PyResult<()> {
        self.unlock_or_raise(py)?;
        self.line().wake(py)
    }

    fn unlock_or_raise(&self, py: Python<'_>) -> PyResult<()> {
        let unlock = || self.unlock();
        let released = if watch::is_on() { watch::unlock(py, self, unlock) } else { unlock() };
        if released { Ok(()) } else { Err(PyRuntimeError::new_err(Self::NOT_HELD)) }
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
                self.lock(py, Timeout::of_lock(py, blocking, timeout)?)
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
                self.lock(py, Timeout::Never)
            }

            /// Release the lock.
            #[pyo3(signature = (_type, _value, _traceback, /))]
            fn __exit__(
                &self,
                py: Python<'_>,
                _type: &Bound<'_, PyAny>,
                _value: &Bound<'_, PyAny>,
                _traceback: &Bound<'_, PyAny>,
            ) -> PyResult<()> {
                self.release_and_wake(py)
            }

            fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
                let state = if this.get().is_locked() { "locked" } else { "unlocked" };
                let class = this.get_type().fully_qualified_name()?;
                Ok(format!("<{state} {class} object at {:p}>", this.as_ptr()))
            }

            $($methods)*
        }
    };
}
pub(crate) use lock_methods;

/// Adds a [`Lockable`] class to a module. Its instances must hold no Python object.
macro_rules! add_lock {
    ($module:expr, $class:ty) => {
        $crate::shortcut::shortcuts!($module, $class, |this| {
            "acquire" args @ ([] | [_]) => $crate::watch::off()
                .and_then(|()| $crate::locks::acquire_at_once(args, |waits| this.try_lock(waits)))
                .filter(|&taken| taken || !<$class>::PREPARES),
            "__enter__" [] => (!$crate::watch::is_on() && this.try_lock(true)).then_some(true),
            "release" [] => ($crate::locks::releases_alone() && this.unlock()).then_some(()),
            "__exit__" [_, _, _] => ($crate::locks::releases_alone() && this.unlock()).then_some(()),
        });
        $crate::watch::add_class(|object| {
            Some($crate::watch::Watched::subject(object.cast::<$class>().ok()?.get()))
        });
        $crate::shortcut::binder::install(&$module.py().get_type::<$class>())?;
    };
}
pub(crate) use add_lock;

/// Whether a release need tell nobody, so that a shortcut can make it.
#[inline]
pub fn releases_alone() -> bool {
    !watch::is_on() && !green::has_waiters()
}

/// The shortcut for `acquire()` and `acquire(blocking)`. `take` is given `blocking`.
#[inline]
pub fn acquire_at_once(
    args: &[crate::shortcut::Arg],
    take: impl FnOnce(bool) -> bool,
) -> Option<bool> {
    let blocking = args.first().map_or(Some(true), |blocking| blocking.bool())?;
    let taken = take(blocking);
    (taken || !blocking && green::is_known_to_be_off()).then_some(taken)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    add_lock!(module, Lock);
    add_lock!(module, plain::FutexMutex);
    add_lock!(module, plain::SpinLock);
    add_lock!(module, ticket::TicketLock);
    add_lock!(module, RLock);
    rwlock::register(module)
}
