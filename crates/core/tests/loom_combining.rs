//! Calls that may run on the holder's thread, under every sequence of the policy's first answers.
#![cfg(loom)]

mod model;

use std::ffi::c_void;

use loom::cell::Cell;
use model::{FROZEN, Guarded, explore};
use rlock_core::RawMutex;
use rlock_core::combining::{self, Requests, Section};
use rlock_core::sys::{Script, set_script};

struct Shared {
    data: Guarded<RawMutex>,
    requests: Requests,
}

impl Default for Shared {
    fn default() -> Self {
        combining::make_table();
        Self { data: Guarded::default(), requests: Requests::default() }
    }
}

std::thread_local! {
    /// Over all executions: the functions that ran on another thread than their caller.
    static MOVED: std::cell::Cell<u32> = const { std::cell::Cell::new(0) };
}

/// loom reports any unordered access to it.
struct Job {
    runs: Cell<u32>,
    place: Cell<u32>,
    caller: loom::thread::ThreadId,
}

unsafe extern "C" fn count(shared: *mut c_void, job: *mut c_void) {
    // SAFETY: `call_for_place` passes these.
    let (shared, job) = unsafe { (&*shared.cast::<Shared>(), &*job.cast::<Job>()) };
    shared.data.bump();
    job.runs.set(job.runs.get() + 1);
    job.place.set(shared.data.count.get());
    MOVED.set(MOVED.get() + u32::from(job.caller != loom::thread::current().id()));
}

/// Returns how many sections had run, with this one.
fn call_for_place(shared: &Shared) -> u32 {
    let job = Job { runs: Cell::new(0), place: Cell::new(0), caller: loom::thread::current().id() };
    let arguments =
        [std::ptr::from_ref(shared).cast_mut().cast(), (&raw const job).cast_mut().cast()];
    // SAFETY: the function only needs the lock.
    unsafe {
        shared.requests.call_slow(shared.data.lock.parts(), Section(count, arguments), |_| ())
    };
    assert_eq!(job.runs.get(), 1);
    job.place.get()
}

fn call(shared: &Shared) {
    call_for_place(shared);
}

fn lock(shared: &Shared) {
    shared.data.lock.lock();
    shared.data.bump();
    // SAFETY: locked above.
    unsafe { shared.data.lock.unlock() };
}

fn free_after<const SECTIONS: u32>(shared: &Shared) {
    assert_eq!(shared.data.count.get(), SECTIONS);
    assert!(!shared.data.lock.is_locked());
}

/// Explores with every choice of the callers' first `answers`.
fn with_any_policy(answers: u32, preemptions: usize, threads: &[fn(&Shared)], check: fn(&Shared)) {
    for holders in 0..2_u32.pow(answers - 1) {
        for waiters in 0..1 << answers {
            set_script(Script::Holders, holders);
            set_script(Script::Waiters, waiters);
            explore(preemptions, FROZEN, threads, check);
        }
    }
    assert_ne!(MOVED.take(), 0, "nothing was combined");
}

#[test]
fn each_function_runs_once_and_slots_are_reused() {
    let twice = |shared: &Shared| (0..2).for_each(|_| call(shared));
    with_any_policy(3, 2, &[twice, call], free_after::<3>);
}

#[test]
fn a_holder_serves_two_waiters() {
    with_any_policy(1, 1, &[call, call, call], free_after::<3>);
}

#[test]
fn calls_mix_with_lock_and_unlock() {
    with_any_policy(1, 1, &[call, lock, call], free_after::<3>);
}

#[test]
fn the_last_caller_finds_the_mutex_free() {
    fn leave(shared: &Shared) {
        assert!(call_for_place(shared) < 2 || !shared.data.lock.is_locked());
    }
    with_any_policy(3, 2, &[leave, leave], free_after::<2>);
}
