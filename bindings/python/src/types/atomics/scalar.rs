//! One integer, or one flag.

use std::sync::atomic::{self, AtomicI64, Ordering::SeqCst};

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::fastcall::fast_calls;
use crate::object::{Init, describe};

/// Gives a class the methods of an atomic integer, beside those in the braces. Its first field is
/// an `Init` of something that derefs to an `AtomicI64`, or of one itself.
macro_rules! int_methods {
    // `#[pymethods]` comes from the caller, or pyo3's code for `__init__` breaks macro hygiene.
    ($hash:tt $pymethods:tt impl $class:ident { $($methods:tt)* }) => {
        $hash $pymethods
        impl $class {
            /// Return the value.
            fn load(&self) -> PyResult<i64> {
                Ok(self.0.get()?.load(SeqCst))
            }

            /// Set the value.
            fn store(&self, value: i64) -> PyResult<()> {
                self.0.get().map(|cell| cell.store(value, SeqCst))
            }

            /// Set the value, and return the one before.
            fn swap(&self, value: i64) -> PyResult<i64> {
                Ok(self.0.get()?.swap(value, SeqCst))
            }

            /// Set the value to `desired` if it is `expected`, and return whether it was.
            fn compare_and_swap(
                &self,
                expected: i64,
                desired: i64,
            ) -> PyResult<bool> {
                Ok(self.0.get()?.compare_exchange(expected, desired, SeqCst, SeqCst).is_ok())
            }

            /// Add `delta`, and return the new value. The sum wraps around at 64 bits.
            #[pyo3(signature = (delta = 1))]
            fn add(&self, delta: i64) -> PyResult<i64> {
                Ok(self.0.get()?.fetch_add(delta, SeqCst).wrapping_add(delta))
            }

            fn __int__(&self) -> PyResult<i64> {
                self.load()
            }

            fn __bool__(&self) -> PyResult<bool> {
                Ok(self.load()? != 0)
            }

            fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
                $crate::object::describe(this, this.get().load()?)
            }

            $($methods)*
        }
    };
}
pub(crate) use int_methods;

/// Adds a class with [`int_methods!`] to a module.
macro_rules! add_int {
    ($module:expr, $class:ty) => {
        $crate::fastcall::fast_calls!($module, $class, |this| {
            "load" [] => Some(this.0.peek()?.load(SeqCst)),
            "store" [value] => {
                this.0.peek()?.store(value.int()?, SeqCst);
                Some(())
            },
            "swap" [value] => Some(this.0.peek()?.swap(value.int()?, SeqCst)),
            "compare_and_swap" [expected, desired] => {
                let (expected, desired) = (expected.int()?, desired.int()?);
                Some(this.0.peek()?.compare_exchange(expected, desired, SeqCst, SeqCst).is_ok())
            },
            "add" args @ ([] | [_]) => {
                let delta = args.first().map_or(Some(1), |delta| delta.int())?;
                Some(this.0.peek()?.fetch_add(delta, SeqCst).wrapping_add(delta))
            },
        })
    };
}
pub(crate) use add_int;

/// A signed 64-bit integer that threads can update without a lock.
///
/// An argument outside that range raises OverflowError. A sum outside it wraps around.
#[pyclass(module = "rlock", frozen, subclass, weakref)]
#[derive(Default)]
pub struct AtomicInt(Init<AtomicI64>);

int_methods! {
    #[pymethods]
    impl AtomicInt {
        #[new]
        #[pyo3(signature = (*_args, **_kwargs), text_signature = "(value=0)")]
        fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
            Self::default()
        }

        #[pyo3(signature = (value = 0))]
        fn __init__(&self, value: i64) -> PyResult<()> {
            self.0.set(|| Ok(value.into()))
        }
    }
}

/// A flag that threads can update without a lock. It takes only True and False.
#[pyclass(module = "rlock", frozen, subclass, weakref)]
#[derive(Default)]
pub struct AtomicBool(Init<atomic::AtomicBool>);

#[pymethods]
impl AtomicBool {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(value=False)")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    #[pyo3(signature = (value = false))]
    fn __init__(&self, value: bool) -> PyResult<()> {
        self.0.set(|| Ok(value.into()))
    }

    /// Return the value.
    fn load(&self) -> PyResult<bool> {
        Ok(self.0.get()?.load(SeqCst))
    }

    /// Set the value.
    fn store(&self, value: bool) -> PyResult<()> {
        self.0.get().map(|cell| cell.store(value, SeqCst))
    }

    /// Set the value, and return the one before.
    fn swap(&self, value: bool) -> PyResult<bool> {
        Ok(self.0.get()?.swap(value, SeqCst))
    }

    /// Set the value to `desired` if it is `expected`, and return whether it was.
    fn compare_and_swap(&self, expected: bool, desired: bool) -> PyResult<bool> {
        Ok(self.0.get()?.compare_exchange(expected, desired, SeqCst, SeqCst).is_ok())
    }

    fn __bool__(&self) -> PyResult<bool> {
        self.load()
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        describe(this, if this.get().load()? { "True" } else { "False" })
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    add_int!(module, AtomicInt);
    fast_calls!(module, AtomicBool, |this| {
        "load" [] => Some(this.0.peek()?.load(SeqCst)),
        "swap" [value] => Some(this.0.peek()?.swap(value.bool()?, SeqCst)),
    });
    Ok(())
}
