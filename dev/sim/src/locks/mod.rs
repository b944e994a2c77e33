//! The locks that can be simulated: rlock's own, and the references to beat.
//!
//! To add one, implement a trait and list it in [`catalogue`]. The summary scores every lock whose
//! name starts with `rlock`.
//!
//! The simulator runs one access at a time, so a reference's memory orderings say only which
//! instruction a real one would use.

mod bravo;
mod cohort;
mod counting;
mod folly;
mod glibc;
mod mcs;
mod ours;
mod trials;

use rlock_core::sys;

use crate::workloads::{self, Outcome, Plan};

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

pub struct Entry {
    pub workload: &'static str,
    pub lock: &'static str,
    pub run: fn(&'static Plan) -> Outcome,
    /// The most turns of any polling loop of the lock's that ends by counting them.
    pub counted_turns: u32,
}

macro_rules! entries {
    ($($workload:ident: $($name:literal => $lock:ty),*;)*) => {
        vec![$($(Entry {
            workload: stringify!($workload),
            lock: $name,
            run: workloads::$workload::<$lock>,
            counted_turns: 1024,
        },)*)*]
    };
}

pub fn catalogue() -> Vec<Entry> {
    let mut entries = entries! {
        mutex:
            "rlock" => ours::Mutex,
            "rlock-call" => ours::Calls,
            "glibc" => glibc::Mutex,
            "mcs" => mcs::Mcs,
            "cohort" => cohort::Cohort,
            "folly-lock" => folly::Distributed<false>,
            "folly-combine" => folly::Distributed<true>,
            "test-addresses" => trials::Addresses,
            "test-no-wake" => trials::NoWake,
            "test-no-unlock" => trials::NoUnlock;
        sem: "rlock" => ours::SemT, "glibc" => glibc::Semaphore;
        items: "rlock" => ours::SemT, "glibc" => glibc::Semaphore;
        rwlock:
            "rlock" => ours::RwLock,
            "glibc" => glibc::RwLock,
            "bravo" => bravo::Bravo,
            "counting" => counting::Counting,
            "test-careless" => trials::Careless;
        queue: "rlock" => rlock_core::Condvar, "glibc" => glibc::Cond;
        broadcast: "rlock" => rlock_core::Condvar, "glibc" => glibc::Cond;
        barrier: "rlock" => rlock_core::Barrier, "glibc" => glibc::Barrier,
            "test-careless" => trials::Careless;
    };
    // Of the classic locks, `go` counts furthest: to 120.
    let (workload, run) = ("mutex", workloads::mutex::<ours::Classic>);
    let classic = |lock| Entry { workload, lock, run, counted_turns: 128 };
    entries.extend(ours::classic_names().map(classic));
    entries.push(Entry { workload: "add", lock: "atomic", run: workloads::add, counted_turns: 0 });
    let run = workloads::kernel;
    entries.push(Entry { workload: "kernel", lock: "test-kernel", run, counted_turns: 0 });
    entries
}

/// Spins until `done`, for as long as that takes.
fn spin_until(mut done: impl FnMut() -> bool) {
    while !done() {
        crate::engine::pause_uncounted();
    }
}

#[derive(Default)]
#[repr(align(128))]
struct OwnLine<T>(T);

fn sleep(word: &sys::atomic::AtomicU32, expected: u32) {
    sys::wait(word, expected, sys::ANY_CHANNEL, None);
}

fn wake(word: &sys::atomic::AtomicU32, count: u32) {
    sys::wake(sys::FutexWord::address(word), count, sys::ANY_CHANNEL);
}
