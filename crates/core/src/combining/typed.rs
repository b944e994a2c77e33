//! The safe Rust API for flat combining.

use core::ffi::c_void;
use core::ops::{Deref, DerefMut};

use super::{Requests, Section};
use crate::Mutex;

/// A [`Mutex`] that can also [`call`](Self::call) a function where the data is.
///
/// ```
/// let names = rlock_core::CombiningMutex::new(Vec::new());
/// std::thread::scope(|scope| {
///     scope.spawn(|| names.call(|names| names.push("Ada")));
///     names.lock().push("Alan");
/// });
/// assert_eq!(names.call(|names| names.len()), 2);
/// ```
///
/// The function may run on another thread, so it cannot use what must stay on this one:
///
/// ```compile_fail,E0277
/// let count = std::rc::Rc::new(1);
/// rlock_core::CombiningMutex::new(0).call(|total| *total += *count);
/// ```
#[derive(Debug, Default)]
#[repr(C)]
pub struct CombiningMutex<T: ?Sized> {
    requests: Requests,
    mutex: Mutex<T>,
}

impl<T> CombiningMutex<T> {
    pub const fn new(value: T) -> Self {
        Self { requests: Requests::new(), mutex: Mutex::new(value) }
    }

    pub fn into_inner(self) -> T {
        self.mutex.into_inner()
    }
}

impl<T: ?Sized> CombiningMutex<T> {
    /// Runs `function` with the mutex held, perhaps on another thread that is inside this call. So it
    /// may see that thread's thread-locals. If it panics, the process aborts.
    #[inline]
    pub fn call<R: Send>(&self, function: impl FnOnce(&mut T) -> R + Send) -> R {
        /// A panic cannot leave an `extern "C"` function.
        unsafe extern "C" fn run<F: FnMut()>(job: *mut c_void, _: *mut c_void) {
            // SAFETY: it is the job of a caller who is waiting.
            unsafe { (*job.cast::<F>())() };
        }
        fn section<F: FnMut()>(job: &mut F) -> Section {
            Section(run::<F>, [core::ptr::from_mut(job).cast(), core::ptr::null_mut()])
        }

        let (mut function, mut result) = (Some(function), None);
        // SAFETY: the job runs with the mutex held.
        let data = || unsafe { &mut *self.mutex.data_ptr() };
        let mut job = || result = function.take().map(|function| function(data()));
        // SAFETY: the function and its result are `Send`. So is `T`, if another thread has `self`.
        unsafe { self.requests.call(self.mutex.raw().parts(), section(&mut job), |_| ()) };
        result.expect("the function has run")
    }
}

impl<T: ?Sized> Deref for CombiningMutex<T> {
    type Target = Mutex<T>;

    fn deref(&self) -> &Mutex<T> {
        &self.mutex
    }
}

impl<T: ?Sized> DerefMut for CombiningMutex<T> {
    fn deref_mut(&mut self) -> &mut Mutex<T> {
        &mut self.mutex
    }
}
