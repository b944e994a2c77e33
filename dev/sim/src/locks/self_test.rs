//! Locks that test the simulator itself. All but the first are broken, and must be caught.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ptr;

use rlock_core::sys;
use rlock_core::sys::atomic::AtomicU32;
use rlock_core::sys::atomic::Ordering::{Acquire, Release};

use super::{Barrier, Mutex, RwLock, glibc, sleep, spin_until};
use crate::workloads::Plan;

/// Its timing depends on where it, the stack and a static are.
pub struct Addresses(glibc::Mutex);

impl Mutex for Addresses {
    fn new(plan: &Plan) -> Self {
        Self(Mutex::new(plan))
    }

    fn call(&self, section: impl FnOnce()) {
        static STATIC: AtomicU32 = AtomicU32::new(0);
        let local = 0;
        let addresses = (ptr::from_ref(self), &raw const local, &raw const STATIC);
        sys::relax(BuildHasherDefault::<DefaultHasher>::default().hash_one(addresses) % 1000);
        self.0.call(section);
    }
}

pub struct NoWake(AtomicU32);

impl Mutex for NoWake {
    fn new(_: &Plan) -> Self {
        Self(AtomicU32::new(0))
    }

    fn call(&self, section: impl FnOnce()) {
        while self.0.swap(1, Acquire) != 0 {
            sleep(&self.0, 1);
        }
        section();
        self.0.store(0, Release);
    }
}

pub struct NoUnlock(AtomicU32);

impl Mutex for NoUnlock {
    fn new(_: &Plan) -> Self {
        Self(AtomicU32::new(0))
    }

    fn call(&self, section: impl FnOnce()) {
        let ticket = self.0.fetch_add(2, Acquire);
        spin_until(|| ticket == 0 || self.0.load(Acquire) == 1);
        section();
    }
}

/// Lets readers in beside a writer, and threads through a barrier.
#[derive(Default)]
pub struct Careless(glibc::Mutex);

impl RwLock for Careless {
    fn new(_: bool) -> Self {
        Self::default()
    }

    fn read(&self, section: impl FnOnce()) {
        section();
    }

    fn write(&self, section: impl FnOnce()) {
        self.0.call(section);
    }
}

impl Barrier for Careless {
    fn new(_: u32) -> Self {
        Self::default()
    }

    fn wait(&self) -> bool {
        false
    }
}
