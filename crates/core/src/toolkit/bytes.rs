//! A value whose size is known only at its first store: what a C struct is to the library.
//!
//! There are two copies under a [`ForkLock`]. A store fills the spare one and then switches over,
//! so the child of a `fork` finds a whole value even if a store was under way.

use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::{ForkLock, sys};

/// Why an [`AtomicBytes`] refused a call. Nothing changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BytesError {
    /// Nothing has been stored yet.
    Empty,
    /// The size is zero, or not that of the first store.
    Size,
    /// The first store could not allocate.
    NoMemory,
}

impl core::fmt::Display for BytesError {
    fn fmt(&self, formatter: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        formatter.write_str(match self {
            Self::Empty => "nothing has been stored",
            Self::Size => "the value has another size",
            Self::NoMemory => "out of memory",
        })
    }
}

impl core::error::Error for BytesError {}

/// Empty until the first store, which allocates and fixes the size. Zero bytes are an empty one.
#[derive(Debug, Default)]
#[repr(C)]
pub struct AtomicBytes {
    /// Guards the other fields and both copies, so reads under it are relaxed.
    lock: ForkLock,
    size: AtomicUsize,
    /// From `malloc`, with room for both copies.
    block: AtomicPtr<u8>,
    /// The copy in use; null while empty.
    current: AtomicPtr<u8>,
}

impl AtomicBytes {
    sys::zeroed_new! {
        /// An empty one.
    }

    /// The size of the value, or 0 while empty.
    pub fn size(&self) -> usize {
        // Acquire: the size was written before the first copy was published, and is then fixed.
        if self.current.load(Acquire).is_null() { 0 } else { self.size.load(Relaxed) }
    }

    pub fn load(&self, value: &mut [u8]) -> Result<(), BytesError> {
        // SAFETY: the slice is that long.
        unsafe { self.load_raw(value.as_mut_ptr(), value.len()) }
    }

    pub fn store(&self, value: &[u8]) -> Result<(), BytesError> {
        self.store_if(value, |_| true).map(drop)
    }

    /// Exchanges the value with `value`.
    pub fn swap(&self, value: &mut [u8]) -> Result<(), BytesError> {
        let (pointer, size) = (value.as_mut_ptr(), value.len());
        // SAFETY: the slice is that long.
        unsafe { self.swap_raw(pointer, pointer, size) }
    }

    /// Stores `desired` if the value has the bytes of `expected`, where `None` stands for empty.
    pub fn cas(&self, expected: Option<&[u8]>, desired: &[u8]) -> Result<bool, BytesError> {
        if expected.is_some_and(|expected| expected.len() != desired.len()) {
            return Err(BytesError::Size);
        }
        self.store_if(desired, |current| current == expected)
    }

    /// [`Self::load`] into memory that need not be initialised.
    ///
    /// # Safety
    /// `value` must be valid for writing `size` bytes.
    pub unsafe fn load_raw(&self, value: *mut u8, size: usize) -> Result<(), BytesError> {
        let _guard = self.lock.lock();
        let current = self.current(size)?.ok_or(BytesError::Empty)?;
        // SAFETY: the caller's promise, and the lock keeps the copy still.
        unsafe { ptr::copy_nonoverlapping(current.as_ptr(), value, size) };
        Ok(())
    }

    /// Stores `new`, and writes the value before it to `old`. The two may overlap.
    ///
    /// # Safety
    /// `new` must be valid for reading `size` bytes, and `old` for writing them.
    pub unsafe fn swap_raw(
        &self,
        new: *const u8,
        old: *mut u8,
        size: usize,
    ) -> Result<(), BytesError> {
        let _guard = self.lock.lock();
        let before = self.current(size)?.ok_or(BytesError::Empty)?;
        // SAFETY: the caller's promise; the lock is held, and the size was checked.
        unsafe {
            self.replace(new, size);
            ptr::copy_nonoverlapping(before.as_ptr(), old, size);
        }
        Ok(())
    }

    fn store_if(
        &self,
        new: &[u8],
        accepts: impl FnOnce(Option<&[u8]>) -> bool,
    ) -> Result<bool, BytesError> {
        let size = new.len();
        // Allocated, and freed if unused, without the lock: an allocator's hook may use this value.
        let mut fresh = if self.size() == 0 { Block::new(size)? } else { Block(ptr::null_mut()) };
        let _guard = self.lock.lock();
        let current = self.current(size)?;
        // SAFETY: a copy of that size, which the lock keeps still.
        if !accepts(current.map(|copy| unsafe { slice::from_raw_parts(copy.as_ptr(), size) })) {
            return Ok(false);
        }
        if current.is_none() {
            self.size.store(size, Relaxed);
            fresh.0 = self.block.swap(fresh.0, Relaxed);
        }
        // SAFETY: the lock is held, and the block was made for this size.
        unsafe { self.replace(new.as_ptr(), size) };
        Ok(true)
    }

    /// The copy in use, if `size` is right for it. Call it under the lock.
    fn current(&self, size: usize) -> Result<Option<NonNull<u8>>, BytesError> {
        let current = NonNull::new(self.current.load(Relaxed));
        let fits = size != 0 && (current.is_none() || size == self.size.load(Relaxed));
        if fits { Ok(current) } else { Err(BytesError::Size) }
    }

    /// # Safety
    /// The lock must be held, and both `new` and the block must be for `size` bytes.
    unsafe fn replace(&self, new: *const u8, size: usize) {
        let block = self.block.load(Relaxed);
        let offset = if self.current.load(Relaxed) == block { size } else { 0 };
        // SAFETY: the caller's promise.
        let spare = unsafe { block.add(offset) };
        // SAFETY: as above.
        unsafe { ptr::copy_nonoverlapping(new, spare, size) };
        // Release: for `size` and for a `fork`, neither of which takes the lock.
        self.current.store(spare, Release);
    }
}

impl Drop for AtomicBytes {
    fn drop(&mut self) {
        drop(Block(*self.block.get_mut()));
    }
}

/// Room for two copies, or null.
struct Block(*mut u8);

impl Block {
    fn new(size: usize) -> Result<Self, BytesError> {
        if size == 0 {
            return Err(BytesError::Size);
        }
        // SAFETY: no preconditions.
        let block = keeping_errno(|| unsafe { libc::malloc(size.saturating_mul(2)) });
        if block.is_null() { Err(BytesError::NoMemory) } else { Ok(Self(block.cast())) }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: from `malloc`, and owned by this block alone.
            keeping_errno(|| unsafe { libc::free(self.0.cast()) });
        }
    }
}

fn keeping_errno<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: this thread's own variable. Volatile, since the compiler thinks `malloc` spares it.
    unsafe {
        let errno = libc::__errno_location();
        let saved = errno.read_volatile();
        let result = call();
        errno.write_volatile(saved);
        result
    }
}
