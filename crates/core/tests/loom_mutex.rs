#![cfg(loom)]

mod model;

use model::{FROZEN, Guarded, RACING, SOMETIME, explore};
use rlock_core::RawMutex;

struct Primed(RawMutex);

impl Default for Primed {
    fn default() -> Self {
        Self(RawMutex::primed())
    }
}

type Shared = Guarded<Primed>;

fn finish(shared: &Shared) {
    shared.bump();
    // SAFETY: every caller holds the lock.
    unsafe { shared.lock.0.unlock() };
}

fn once(shared: &Shared) {
    shared.lock.0.lock();
    finish(shared);
}

fn twice(shared: &Shared) {
    once(shared);
    once(shared);
}

fn timed(shared: &Shared) {
    if shared.lock.0.lock_until(SOMETIME) {
        finish(shared);
    }
}

fn trying(shared: &Shared) {
    if shared.lock.0.try_lock() {
        finish(shared);
    }
}

fn free_after<const AT_LEAST: u32>(shared: &Shared) {
    assert!(shared.count.get() >= AT_LEAST);
    assert!(shared.lock.0.try_lock());
}

#[test]
fn two_threads_exclude_each_other() {
    for clock in [FROZEN, RACING] {
        explore(5, clock, &[twice, twice], free_after::<4>);
    }
}

#[test]
fn zero_bytes_are_a_free_mutex() {
    fn once(shared: &Guarded<RawMutex>) {
        shared.lock.lock();
        shared.bump();
        // SAFETY: locked above.
        unsafe { shared.lock.unlock() };
    }
    explore(6, FROZEN, &[once, once], |shared| assert_eq!(shared.count.get(), 2));
}

#[test]
fn queued_waiters_are_promoted() {
    explore(3, FROZEN, &[once, once, once], free_after::<3>);
    explore(2, FROZEN, &[once, once, once, once], free_after::<4>);
}

#[test]
fn a_starving_heir_is_handed_the_lock() {
    explore(3, RACING, &[twice, once, once], free_after::<4>);
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    for clock in [FROZEN, RACING] {
        explore(3, clock, &[once, timed, once], free_after::<2>);
        explore(4, clock, &[twice, timed], free_after::<2>);
    }
}

#[test]
fn try_lock_mixes_with_waiters() {
    explore(3, RACING, &[once, trying, once], free_after::<2>);
}
