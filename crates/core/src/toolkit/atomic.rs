//! Sequentially consistent atomics, generic over the type that they hold.

use core::sync::atomic::{self, Ordering::SeqCst};

/// An integer, pointer or boolean. Every operation is sequentially consistent, so that a caller
/// has no ordering to choose, and arithmetic wraps around.
///
/// ```
/// let hits = rlock_core::toolkit::Atomic::new(40_i64);
/// assert_eq!(hits.add(2), 42);
/// assert!(hits.cas(42, 0));
/// ```
#[repr(transparent)]
pub struct Atomic<T: Primitive>(T::Cell);

/// The types that an [`Atomic`] can hold.
pub trait Primitive: sealed::Access {}

/// Those of them that have arithmetic.
pub trait Integer: Primitive + sealed::Arithmetic {}

impl<T: Primitive> Atomic<T> {
    pub fn new(value: T) -> Self {
        Self(T::cell(value))
    }

    /// Views an ordinary variable as an atomic.
    ///
    /// # Safety
    /// `pointer` must be aligned to the size of `T` and valid for `'a`, and in that time no access
    /// that is not atomic may race with one through the result.
    #[inline]
    pub unsafe fn from_ptr<'a>(pointer: *mut T) -> &'a Self {
        // SAFETY: the caller's promise; an atomic has the layout of its value.
        unsafe { &*pointer.cast() }
    }

    #[inline]
    pub fn load(&self) -> T {
        T::load(&self.0)
    }

    #[inline]
    pub fn store(&self, value: T) {
        T::store(&self.0, value);
    }

    /// Returns the old value.
    #[inline]
    pub fn swap(&self, value: T) -> T {
        T::swap(&self.0, value)
    }

    /// Stores `desired` if the value is `expected`. Returns the value that it saw.
    #[inline]
    pub fn compare_exchange(&self, expected: T, desired: T) -> T {
        T::compare_exchange(&self.0, expected, desired).unwrap_or_else(|seen| seen)
    }

    /// Stores `desired` if the value is `expected`, and returns whether it did.
    #[inline]
    pub fn cas(&self, expected: T, desired: T) -> bool {
        T::compare_exchange(&self.0, expected, desired).is_ok()
    }

    /// Replaces the value by `change` of it, and returns the new value. `change` runs again
    /// whenever another thread gets in between.
    #[inline]
    pub fn update(&self, mut change: impl FnMut(T) -> T) -> T {
        let mut old = self.load();
        loop {
            let new = change(old);
            match T::compare_exchange(&self.0, old, new) {
                Ok(_) => return new,
                Err(seen) => old = seen,
            }
        }
    }
}

impl<T: Integer> Atomic<T> {
    /// Returns the new value.
    #[inline]
    pub fn add(&self, amount: T) -> T {
        self.fetch_add(amount).plus(amount)
    }

    /// Returns the old value, as every `fetch_` method does.
    #[inline]
    pub fn fetch_add(&self, amount: T) -> T {
        T::fetch_add(&self.0, amount)
    }

    #[inline]
    pub fn fetch_and(&self, mask: T) -> T {
        T::fetch_and(&self.0, mask)
    }

    #[inline]
    pub fn fetch_or(&self, mask: T) -> T {
        T::fetch_or(&self.0, mask)
    }

    #[inline]
    pub fn fetch_min(&self, value: T) -> T {
        T::fetch_min(&self.0, value)
    }

    #[inline]
    pub fn fetch_max(&self, value: T) -> T {
        T::fetch_max(&self.0, value)
    }
}

impl<T: Primitive + Default> Default for Atomic<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Primitive + core::fmt::Debug> core::fmt::Debug for Atomic<T> {
    fn fmt(&self, formatter: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        self.load().fmt(formatter)
    }
}

mod sealed {
    pub trait Access: Copy {
        type Cell: Send + Sync;
        fn cell(value: Self) -> Self::Cell;
        fn load(cell: &Self::Cell) -> Self;
        fn store(cell: &Self::Cell, value: Self);
        fn swap(cell: &Self::Cell, value: Self) -> Self;
        fn compare_exchange(cell: &Self::Cell, old: Self, new: Self) -> Result<Self, Self>;
    }

    pub trait Arithmetic: Access {
        fn plus(self, other: Self) -> Self;
        fn fetch_add(cell: &Self::Cell, value: Self) -> Self;
        fn fetch_and(cell: &Self::Cell, value: Self) -> Self;
        fn fetch_or(cell: &Self::Cell, value: Self) -> Self;
        fn fetch_min(cell: &Self::Cell, value: Self) -> Self;
        fn fetch_max(cell: &Self::Cell, value: Self) -> Self;
    }
}

macro_rules! forward {
    ($($method:ident)*) => {$(
        #[inline]
        fn $method(cell: &Self::Cell, value: Self) -> Self {
            cell.$method(value, SeqCst)
        }
    )*};
}

macro_rules! primitive {
    ($type:ty, $cell:ty $(, $parameter:ident)?) => {
        impl<$($parameter)?> Primitive for $type {}

        impl<$($parameter)?> sealed::Access for $type {
            type Cell = $cell;

            fn cell(value: Self) -> Self::Cell {
                value.into()
            }

            #[inline]
            fn load(cell: &Self::Cell) -> Self {
                cell.load(SeqCst)
            }

            #[inline]
            fn store(cell: &Self::Cell, value: Self) {
                cell.store(value, SeqCst);
            }

            #[inline]
            fn compare_exchange(cell: &Self::Cell, old: Self, new: Self) -> Result<Self, Self> {
                cell.compare_exchange(old, new, SeqCst, SeqCst)
            }

            forward!(swap);
        }
    };
}

macro_rules! integers {
    ($($type:ty: $cell:ident),*) => {$(
        primitive!($type, atomic::$cell);

        impl Integer for $type {}

        impl sealed::Arithmetic for $type {
            #[inline]
            fn plus(self, other: Self) -> Self {
                self.wrapping_add(other)
            }

            forward!(fetch_add fetch_and fetch_or fetch_min fetch_max);
        }
    )*};
}

primitive!(bool, atomic::AtomicBool);
primitive!(*mut T, atomic::AtomicPtr<T>, T);
integers!(i8: AtomicI8, i16: AtomicI16, i32: AtomicI32, i64: AtomicI64, isize: AtomicIsize);
integers!(u8: AtomicU8, u16: AtomicU16, u32: AtomicU32, u64: AtomicU64, usize: AtomicUsize);
