//! How a recording identifies a lock.

use std::sync::RwLock;

use pyo3::prelude::*;
pub use rlock_record::format::Access;
use rlock_record::format::{Serial, shared_address};

#[derive(Clone, Copy)]
pub struct LockId {
    /// Where the lock is; for one that processes share, a number that all of them know it by.
    pub address: u64,
    pub class: &'static str,
    pub access: Access,
    pub is_shared: bool,
    /// Its class is not ours.
    pub is_foreign: bool,
}

impl LockId {
    /// Whatever `lock` is must call [`super::forget`] when it is dropped.
    pub fn new<T>(lock: &T, class: &'static str, access: Access) -> Self {
        Self { access, ..Self::at(address_of(lock), class) }
    }

    pub(super) fn at(address: u64, class: &'static str) -> Self {
        Self { address, class, access: Access::Exclusive, is_shared: false, is_foreign: false }
    }

    /// Every object that has opened the lock with this `token` has the same id.
    pub fn shared(token: u64, class: &'static str) -> Self {
        Self { is_shared: true, ..Self::at(shared_address(token), class) }
    }

    /// The flags of [`Serial`] that its class has.
    pub(super) fn traits(self) -> u32 {
        let shared = if self.is_shared { Serial::SHARED } else { 0 };
        match self.class {
            "shared.Lock" => shared | Serial::ROBUST,
            "RLock" | "multiprocessing.RLock" => shared | Serial::OWNED,
            _ => shared,
        }
    }
}

pub fn address_of<T>(object: &T) -> u64 {
    std::ptr::from_ref(object).addr() as u64
}

/// A lock that calls the hooks.
pub trait Hooked {
    fn id(&self) -> LockId;

    /// The name by which processes open it.
    fn shared_name(&self) -> Option<&str> {
        None
    }
}

/// Implements [`Hooked`] for a lock that admits one thread.
macro_rules! exclusive_lock {
    ($class:ident) => {
        impl $crate::hooks::Hooked for $class {
            fn id(&self) -> $crate::hooks::LockId {
                let access = $crate::hooks::Access::Exclusive;
                $crate::hooks::LockId::new(self, stringify!($class), access)
            }
        }

        impl Drop for $class {
            fn drop(&mut self) {
                $crate::hooks::forget(|| $crate::hooks::Hooked::id(self));
            }
        }
    };
}
pub(crate) use exclusive_lock;

/// Gives the id of an object of one class. It must run no Python code.
type Finder = fn(&Bound<'_, PyAny>) -> Option<LockId>;

/// Written only while the module is imported.
static FINDERS: RwLock<Vec<Finder>> = RwLock::new(Vec::new());

pub fn add_class(finder: Finder) {
    if let Ok(mut finders) = FINDERS.write() {
        finders.push(finder);
    }
}

/// `None` unless `object` is one of our locks, or a condition over one.
pub fn id_of(object: &Bound<'_, PyAny>) -> Option<LockId> {
    FINDERS.read().ok()?.iter().find_map(|finder| finder(object))
}
