//! A whole Rust value, read and replaced at once.

use crate::Mutex;

/// Empty until the first store. It is a mutex inside, under which `T`'s `clone` and `eq` run.
#[derive(Debug)]
pub struct AtomicValue<T>(Mutex<Option<T>>);

impl<T> AtomicValue<T> {
    /// An empty one.
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn load(&self) -> Option<T>
    where
        T: Clone,
    {
        self.0.lock().clone()
    }

    pub fn store(&self, value: T) {
        self.swap(value);
    }

    /// Returns the old value.
    pub fn swap(&self, value: T) -> Option<T> {
        self.0.lock().replace(value)
    }

    /// Stores `desired` if the value equals `expected`, where `None` stands for empty.
    pub fn cas(&self, expected: Option<&T>, desired: T) -> bool
    where
        T: PartialEq,
    {
        let mut value = self.0.lock();
        if value.as_ref() != expected {
            return false;
        }
        let old = value.replace(desired);
        // The old value's destructor runs without the lock.
        drop((value, old));
        true
    }
}

impl<T> Default for AtomicValue<T> {
    fn default() -> Self {
        Self::new()
    }
}
