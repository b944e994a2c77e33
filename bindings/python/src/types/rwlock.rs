//! The reader-writer lock, as two locks that share their state.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::{Deadline, Preference, RawRwLock};

use super::lockable::{Lockable, add_lock, lock_methods};
use crate::fastcall::fast_calls;
use crate::hooks::{self, Access, Hooked, LockId};
use crate::object::{Init, describe};
use crate::timeout::Timeout;
use crate::wait::{Contended, Queue, Role};

struct State {
    raw: RawRwLock,
    preference: Preference,
    queue: Queue,
}

impl Drop for State {
    fn drop(&mut self) {
        hooks::forget(|| LockId::new(self, "RWLock", Access::Exclusive));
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
    fn is_held(&self) -> bool {
        let raw = &self.0.raw;
        if WRITES { raw.is_write_locked() } else { raw.is_locked() && !raw.is_write_locked() }
    }
}

impl<const WRITES: bool> Contended for Side<WRITES> {
    fn looks_free(&self) -> bool {
        if WRITES { !self.0.raw.is_locked() } else { !self.0.raw.is_write_locked() }
    }

    #[inline]
    fn try_take(&self) -> bool {
        if WRITES { self.0.raw.try_write() } else { self.0.raw.try_read().is_ok() }
    }

    #[inline]
    fn try_barge(&self) -> bool {
        !self.0.raw.is_reserved() && self.try_take()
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
    fn queue(&self) -> &Queue {
        &self.0.queue
    }

    #[inline]
    fn role(&self) -> Role {
        match (WRITES, self.0.preference == Preference::Writers) {
            (true, true) => Role::PreferredWriter,
            (true, false) => Role::Exclusive,
            (false, true) => Role::ReaderBehindWriters,
            (false, false) => Role::Reader,
        }
    }

    /// Unless writers are preferred, a reader can always join readers: its read may be nested.
    fn has_room(&self) -> bool {
        self.role() == Role::Reader && self.is_held()
    }
}

macro_rules! side {
    ($(#[$doc:meta])* $class:ident, $writes:literal, $not_held:literal) => {
        $(#[$doc])*
        #[pyclass(module = "rlock", frozen, weakref)]
        pub struct $class(Arc<State>);

        impl Hooked for $class {
            fn id(&self) -> LockId {
                let access = match self.0.preference {
                    _ if $writes => Access::Exclusive,
                    Preference::Writers => Access::SharedBehindWriters,
                    _ => Access::Shared,
                };
                LockId::new::<State>(&self.0, "RWLock", access)
            }
        }

        impl Lockable for $class {
            const NOT_HELD: &str = $not_held;

            #[inline]
            fn raw(&self) -> &impl Contended {
                self.0.side::<$writes>()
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
        let state = Arc::new(State { raw: RawRwLock::new(), preference, queue: Queue::default() });
        self.0
            .set(|| Ok((Py::new(py, ReadLock(state.clone()))?, Py::new(py, WriteLock(state))?)))?;
        hooks::made(py, self.write()?.get());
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
    hooks::add_class(|it| Some(it.cast::<RWLock>().ok()?.get().0.peek()?.1.get().id()));
    fast_calls!(module, RWLock, |this| {
        "read" [] => this.0.peek().map(|sides| &sides.0),
        "write" [] => this.0.peek().map(|sides| &sides.1),
    });
    Ok(())
}
