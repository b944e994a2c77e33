//! What a workload needs from each kind of lock.

use super::plan::Plan;

pub trait Mutex: 'static {
    fn new(plan: &Plan) -> Self;
    /// Returns once `section` has run with the lock held, on any thread.
    fn call(&self, section: impl FnOnce());
}

pub trait RwLock: 'static {
    fn new(prefers_writers: bool) -> Self;
    fn read(&self, section: impl FnOnce());
    fn write(&self, section: impl FnOnce());
}

/// `wait`, `signal` and `broadcast` are called with the mutex held.
pub trait Cond: Default {
    type Mutex: Default + 'static;
    fn lock(mutex: &Self::Mutex);
    fn unlock(mutex: &Self::Mutex);
    fn wait(&self, mutex: &Self::Mutex);
    fn signal(&self, mutex: &Self::Mutex);
    fn broadcast(&self, mutex: &Self::Mutex);
}

pub trait Barrier: 'static {
    fn new(count: u32) -> Self;
    /// True in one thread of each round.
    fn wait(&self) -> bool;
}

pub trait Semaphore: 'static {
    fn new(permits: u64) -> Self;
    fn wait(&self);
    fn post(&self);
}
