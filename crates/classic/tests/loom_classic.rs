//! Every lock of the catalogue, in every interleaving up to a bound.
//!
//! Beyond what `sys/model.rs` leaves out, loom cannot check:
//! - `pthread`, which is libc's code; the aarch64 instructions of `llsc`; the signals of `sigmask`.
//! - `SeqCst` accesses. `dekker` and `peterson` run with a fence standing in after each store.
//! - A plain store that races with a swap. A swap stands in for the store that unlocks `tas`.
//!   `spin` has no stand-in, and has only the smaller model in `loom_small.rs`.
//! - Two threads that spin at once, because it may run them in turn for ever. Only the locks
//!   that never spin without bound get a third thread.
#![cfg(loom)]

#[path = "../../core/tests/model/mod.rs"]
mod model;

use std::cell::Cell;
use std::time::Duration;

use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};
use model::{FROZEN, Guarded, RACING, explore};
use rlock_core::classic::{ALGORITHMS, Algorithm, AnyLock, Caller, Tuning};

std::thread_local! {
    // loom runs all of a model's threads on one real thread.
    static CHOSEN: Cell<&'static str> = const { Cell::new("") };
}

struct Chosen {
    any: AnyLock,
    /// Relaxed, so that it orders nothing for the lock.
    inside: AtomicU32,
}

impl Default for Chosen {
    fn default() -> Self {
        // The model's clock moves by 2^32 at each look, so `two-phase` spins once.
        let tuning = Tuning::with_spin(Duration::from_nanos(3 << 31));
        Self { any: Algorithm::find(CHOSEN.get()).unwrap().build(tuning), inside: 0.into() }
    }
}

type Shared = Guarded<Chosen>;

fn use_and_unlock(shared: &Shared) {
    assert_eq!(shared.lock.inside.fetch_add(1, Relaxed), 0, "two threads are inside");
    shared.bump();
    shared.lock.inside.fetch_sub(1, Relaxed);
    // SAFETY: every caller has just locked it.
    unsafe { shared.lock.any.unlock(&mut Caller::default()) };
}

fn once(shared: &Shared) {
    shared.lock.any.lock(&mut Caller::default()).unwrap();
    use_and_unlock(shared);
}

fn twice(shared: &Shared) {
    once(shared);
    once(shared);
}

fn try_first(shared: &Shared) {
    if shared.lock.any.try_lock().unwrap() { use_and_unlock(shared) } else { once(shared) }
}

fn check(name: &'static str, preemptions: usize, clock: Duration, threads: &[fn(&Shared)]) {
    println!("{name}, {} threads", threads.len());
    CHOSEN.set(name);
    explore(preemptions, clock, threads, |shared| {
        // The main thread is the first of the model's, so a two-thread lock has a place for it.
        assert_eq!(shared.lock.any.try_lock(), Ok(true), "the lock did not end up free");
    });
}

#[test]
fn every_sound_lock_excludes_and_orders_two_threads() {
    for algorithm in
        ALGORITHMS.iter().filter(|it| it.sound && !["spin", "pthread"].contains(&it.name))
    {
        check(algorithm.name, 4, FROZEN, &[twice, once]);
        check(algorithm.name, 4, FROZEN, &[once, try_first]);
    }
}

#[test]
fn sleeping_locks_lose_no_wake_among_three_threads() {
    for name in ["futex-naive", "futex-3state", "futex-count", "two-phase", "sigmask", "go"] {
        check(name, 3, FROZEN, &[once, once, once]);
    }
}

#[test]
fn go_hands_over_to_starving_waiters() {
    check("go", 4, RACING, &[twice, twice]);
    check("go", 3, RACING, &[twice, once, once]);
}

#[test]
#[should_panic(expected = "two threads are inside")]
fn flag_lets_two_threads_in() {
    fn enter(shared: &Shared) {
        if shared.lock.any.try_lock().unwrap() {
            assert_eq!(shared.lock.inside.fetch_add(1, Relaxed), 0, "two threads are inside");
        }
    }
    CHOSEN.set("flag");
    explore(3, FROZEN, &[enter, enter], |_| {});
}

#[test]
#[should_panic(expected = "Causality violation")]
fn flag_fails_the_model_that_the_others_pass() {
    check("flag", 3, FROZEN, &[once, once]);
}
