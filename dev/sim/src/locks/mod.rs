//! The locks that can be simulated: rlock's own, and the references that they are compared with.
//!
//! To add one, implement a trait of `workloads/traits.rs` and list it in [`catalogue`]. The
//! summary compares every lock whose name starts with `rlock` with the references.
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
mod self_test;
mod support;

use self::support::{OwnLine, sleep, spin_until, wake};
use crate::workloads::{self, Barrier, Cond, Mutex, Outcome, Plan, RwLock, Semaphore};

pub struct Entry {
    pub workload: &'static str,
    pub lock: &'static str,
    pub run: fn(&'static Plan) -> Outcome,
    /// The most iterations of any of the lock's spin loops that ends at a fixed count. The engine
    /// runs that many in full before it skips any; see `engine/polling.rs`.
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
            "test-addresses" => self_test::Addresses,
            "test-no-wake" => self_test::NoWake,
            "test-no-unlock" => self_test::NoUnlock;
        sem: "rlock" => ours::SemT, "glibc" => glibc::Semaphore;
        items: "rlock" => ours::SemT, "glibc" => glibc::Semaphore;
        rwlock:
            "rlock" => ours::RwLock,
            "glibc" => glibc::RwLock,
            "bravo" => bravo::Bravo,
            "counting" => counting::Counting,
            "test-careless" => self_test::Careless;
        queue: "rlock" => rlock_core::Condvar, "glibc" => glibc::Cond;
        broadcast: "rlock" => rlock_core::Condvar, "glibc" => glibc::Cond;
        barrier: "rlock" => rlock_core::Barrier, "glibc" => glibc::Barrier,
            "test-careless" => self_test::Careless;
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
