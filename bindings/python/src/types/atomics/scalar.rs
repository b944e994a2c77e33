//! One integer, or one flag.

use std::sync::atomic::{self, AtomicI64, Ordering::SeqCst};

use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pyclass::CompareOp;
use pyo3::types::{PyDict, PyTuple};

use super::{comparison, futex};
use crate::fastcall::fast_calls;
use crate::object::{Init, describe};
use crate::timeout::Timeout;
use crate::wait::Queue;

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

            /// Set the value to `desired` if it is `expected`. Return the value before, either way.
            fn compare_exchange(&self, expected: i64, desired: i64) -> PyResult<i64> {
                let (Ok(old) | Err(old)) =
                    self.0.get()?.compare_exchange(expected, desired, SeqCst, SeqCst);
                Ok(old)
            }

            /// Add `delta`, and return the new value. The sum wraps around at 64 bits.
            #[pyo3(signature = (delta = 1))]
            fn add(&self, delta: i64) -> PyResult<i64> {
                Ok(self.0.get()?.fetch_add(delta, SeqCst).wrapping_add(delta))
            }

            /// Add `delta`, and return the value before. The sum wraps around at 64 bits.
            #[pyo3(signature = (delta = 1))]
            fn fetch_add(&self, delta: i64) -> PyResult<i64> {
                Ok(self.0.get()?.fetch_add(delta, SeqCst))
            }

            /// Subtract `delta`, and return the value before. The result wraps around at 64 bits.
            #[pyo3(signature = (delta = 1))]
            fn fetch_sub(&self, delta: i64) -> PyResult<i64> {
                Ok(self.0.get()?.fetch_sub(delta, SeqCst))
            }

            /// Set the bits that are in `mask`, and return the value before.
            fn fetch_or(&self, mask: i64) -> PyResult<i64> {
                Ok(self.0.get()?.fetch_or(mask, SeqCst))
            }

            /// Clear the bits that are not in `mask`, and return the value before.
            fn fetch_and(&self, mask: i64) -> PyResult<i64> {
                Ok(self.0.get()?.fetch_and(mask, SeqCst))
            }

            /// Flip the bits that are in `mask`, and return the value before.
            fn fetch_xor(&self, mask: i64) -> PyResult<i64> {
                Ok(self.0.get()?.fetch_xor(mask, SeqCst))
            }

            fn __richcmp__(
                this: &Bound<'_, Self>,
                other: &Bound<'_, PyAny>,
                op: pyo3::pyclass::CompareOp,
            ) -> PyResult<Py<PyAny>> {
                use $crate::types::atomics::comparison::{compare, is_number_or_atomic};
                compare(this, other, op, is_number_or_atomic(other))
            }

            fn __hash__(this: &Bound<'_, Self>) -> usize {
                $crate::types::atomics::comparison::hash(this)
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
            "compare_exchange" [expected, desired] => {
                let (expected, desired) = (expected.int()?, desired.int()?);
                let (Ok(old) | Err(old)) =
                    this.0.peek()?.compare_exchange(expected, desired, SeqCst, SeqCst);
                Some(old)
            },
            "fetch_add" args @ ([] | [_]) => {
                let delta = args.first().map_or(Some(1), |delta| delta.int())?;
                Some(this.0.peek()?.fetch_add(delta, SeqCst))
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
/// Compare the result of load(): comparing the atomic itself with a number raises TypeError.
#[pyclass(module = "rlock", frozen, subclass, weakref)]
#[derive(Default)]
pub struct AtomicInt(Init<AtomicI64>, Queue);

/// A store-conditional must fail after any store, even of the same value. Only the lab sees them all.
fn only_in_the_lab(method: &str) -> PyErr {
    let advice = "a real program uses compare_exchange()";
    PyRuntimeError::new_err(format!(
        "{method}() works only in lab.explore() and lab.run(); {advice}"
    ))
}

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

        /// If the value is `expected`, sleep until a wake, as on a futex. No wake can come between
        /// the comparison and the sleep.
        ///
        /// Return False if `timeout` seconds pass first, and otherwise True. A store alone wakes
        /// nobody, and a return does not mean that the value has changed, so call this in a loop.
        #[pyo3(signature = (expected, timeout = None))]
        fn wait(&self, py: Python<'_>, expected: i64, timeout: Option<f64>) -> PyResult<bool> {
            futex::wait(py, (self.0.get()?, &self.1), expected, Timeout::of_wait(py, timeout)?)
        }

        /// Wake the `count` threads that have been longest in wait(), and return how many there were.
        #[pyo3(signature = (count = 1))]
        fn wake(&self, py: Python<'_>, count: i64) -> PyResult<usize> {
            let count =
                count.try_into().map_err(|_| PyValueError::new_err("count must not be negative"))?;
            futex::wake(py, &self.1, count)
        }

        /// Wake every thread that is in wait(), and return how many there were.
        fn wake_all(&self, py: Python<'_>) -> PyResult<usize> {
            futex::wake(py, &self.1, usize::MAX)
        }

        /// Return the value, and start watching for stores. Outside lab.explore() and lab.run(),
        /// raise RuntimeError.
        fn load_linked(&self) -> PyResult<i64> {
            Err(only_in_the_lab("load_linked"))
        }

        /// Set the value unless there was a store since this thread's load_linked(), and return
        /// whether it did. Outside lab.explore() and lab.run(), raise RuntimeError.
        fn store_conditional(&self, value: i64) -> PyResult<bool> {
            _ = value;
            Err(only_in_the_lab("store_conditional"))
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

    /// Set the value to `desired` if it is `expected`. Return the value before, either way.
    fn compare_exchange(&self, expected: bool, desired: bool) -> PyResult<bool> {
        let (Ok(old) | Err(old)) =
            self.0.get()?.compare_exchange(expected, desired, SeqCst, SeqCst);
        Ok(old)
    }

    fn __richcmp__(
        this: &Bound<'_, Self>,
        other: &Bound<'_, PyAny>,
        op: CompareOp,
    ) -> PyResult<Py<PyAny>> {
        comparison::compare(this, other, op, comparison::is_number_or_atomic(other))
    }

    fn __hash__(this: &Bound<'_, Self>) -> usize {
        comparison::hash(this)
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
