//! The reader-writer lock, as two locks that share their state.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::{Deadline, Preference, RawRwLock};

use super::{Lockable, add_lock, lock_methods};
use crate::green::Line;
use crate::init::{Init, describe};
use crate::shortcut::shortcuts;
use crate::timeout::Timeout;
use crate::wait::{self, Claims, Contested};
use crate::watch::{self, Access, Subject, Watched};

struct State {
    raw: RawRwLock,
    preference: Preference,
    overdue: Claims,
    /// Under [`Preference::Writers`], every waiting writer. The core's own bar to readers is down
    /// whenever the writer is outside its queue.
    writers: Claims,
}

impl Drop for State {
    fn drop(&mut self) {
        watch::forget(|| Subject::new(self, "RWLock", Access::Exclusive));
    }
}

/// One side of the lock.
#[repr(transparent)]
struct Side<const WRITES: bool>(State);

impl State {
    #[inline]
    fn side<const WRITES: bool>(&self) -> &Side<WRITES> {
        // SAFETY: `Side` is a transparent wrapper.
        unsafe { &*std::ptr::from_ref(self).cast() }
    }
}

impl<const WRITES: bool> Side<WRITES> {
    #[inline]
    fn yields_to_writers(&self) -> bool {
        !WRITES && self.0.preference == Preference::Writers
    }

    #[inline]
    fn is_held(&self) -> bool {
        let raw = &self.0.raw;
        if WRITES { raw.is_write_locked() } else { raw.is_locked() && !raw.is_write_locked() }
    }
}

impl<const WRITES: bool> Contested for Side<WRITES> {
    fn looks_free(&self) -> bool {
        if WRITES { !self.0.raw.is_locked() } else { !self.0.raw.is_write_locked() }
    }

    #[inline]
    fn try_take(&self) -> bool {
        if WRITES { self.0.raw.try_write() } else { self.0.raw.try_read().is_ok() }
    }

    #[inline]
    fn try_in_turn(&self) -> bool {
        !self.must_give_way() && !self.0.raw.is_reserved() && self.try_take()
    }

    fn take_until(&self, deadline: Option<Deadline>) -> bool {
        let State { raw, preference, .. } = &self.0;
        if WRITES {
            raw.write_until(*preference, deadline)
        } else {
            raw.read_until(deadline).is_ok()
        }
    }

    #[inline]
    fn claims(&self) -> &Claims {
        if self.yields_to_writers() { &self.0.writers } else { &self.0.overdue }
    }

    /// Unless writers are preferred, a reader can always join readers: its read may be nested.
    #[inline]
    fn must_give_way(&self) -> bool {
        self.claims().stand() && (WRITES || self.yields_to_writers() || !self.is_held())
    }

    fn may_claim(&self) -> bool {
        !self.yields_to_writers()
    }

    fn bar(&self) -> Option<&Claims> {
        (WRITES && self.0.preference == Preference::Writers).then_some(&self.0.writers)
    }
}

macro_rules! side {
    ($(#[$doc:meta])* $class:ident, $writes:literal, $not_held:literal) => {
        $(#[$doc])*
        #[pyclass(module = "rlock._rlock", frozen, weakref)]
        pub struct $class(Arc<State>);

        impl Watched for $class {
            fn subject(&self) -> Subject {
                let access = match self.0.preference {
                    _ if $writes => Access::Exclusive,
                    Preference::Writers => Access::SharedBehindWriters,
                    _ => Access::Shared,
                };
                Subject::new::<State>(&self.0, "RWLock", access)
            }
        }

        impl Lockable for $class {
            const NOT_HELD: &str = $not_held;

            #[inline]
            fn try_lock(&self, may_wait: bool) -> bool {
                let side = self.0.side::<$writes>();
                !(side.yields_to_writers() && side.must_give_way()) && side.try_first(may_wait)
            }

            fn wait(&self, py: Python<'_>, timeout: Timeout) -> PyResult<bool> {
                wait::contend(py, self.line(), self.0.side::<$writes>(), timeout)
            }

            #[inline]
            fn unlock(&self) -> bool {
                // SAFETY: it guards no Rust data.
                self.is_locked() && unsafe { self.0.raw.unlock() }
            }

            #[inline]
            fn is_locked(&self) -> bool {
                self.0.side::<$writes>().is_held()
            }

            fn line(&self) -> Line {
                Line::of::<State>(&self.0).for_readers(!$writes)
            }
        }

        lock_methods! {
            #[pymethods]
            impl $class {}
        }
    };
}

side! {
    /// The shared side of an RWLock, with Lock's interface.
    ReadLock, false, "release of a read lock that is not held"
}

side! {
    /// The exclusive side of an RWLock, with Lock's interface.
    WriteLock, true, "release of a write lock that is not held"
}

/// A lock for many readers or one writer: `with rw.read():`, `with rw.write():`.
///
/// By default a thread may read again under its own read lock, and readers that always overlap
/// keep a writer out. With `prefer_writers`, new readers queue behind a waiting writer, so a
/// nested read can deadlock. The write lock is not reentrant.
#[pyclass(module = "rlock", frozen, subclass, weakref)]
#[derive(Default)]
pub struct RWLock(Init<(Py<ReadLock>, Py<WriteLock>)>);

#[pymethods]
impl RWLock {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(*, prefer_writers=False)")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    #[pyo3(signature = (*, prefer_writers = false))]
    fn __init__(&self, py: Python<'_>, prefer_writers: bool) -> PyResult<()> {
        let preference = if prefer_writers { Preference::Writers } else { Preference::Readers };
        let (overdue, writers) = Default::default();
        let state = Arc::new(State { raw: RawRwLock::new(), preference, overdue, writers });
        self.0
            .set(|| Ok((Py::new(py, ReadLock(state.clone()))?, Py::new(py, WriteLock(state))?)))?;
        watch::made(py, self.write()?.get());
        Ok(())
    }

    /// Return the shared side, to use in `with` or through acquire() and release().
    fn read(&self) -> PyResult<&Py<ReadLock>> {
        Ok(&self.0.get()?.0)
    }

    /// Return the exclusive side, to use in `with` or through acquire() and release().
    fn write(&self) -> PyResult<&Py<WriteLock>> {
        Ok(&self.0.get()?.1)
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        let state = match this.get().0.peek() {
            Some((read, _)) if read.get().is_locked() => "read-locked",
            Some((_, write)) if write.get().is_locked() => "write-locked",
            _ => "unlocked",
        };
        describe(this, state)
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    add_lock!(module, ReadLock);
    add_lock!(module, WriteLock);
    watch::add_class(|it| Some(it.cast::<RWLock>().ok()?.get().0.peek()?.1.get().subject()));
    shortcuts!(module, RWLock, |this| {
        "read" [] => this.0.peek().map(|sides| &sides.0),
        "write" [] => this.0.peek().map(|sides| &sides.1),
    });
    Ok(())
}
