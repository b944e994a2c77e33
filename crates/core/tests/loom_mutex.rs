//! The mutex, under a policy that may give any answer: alone, beside glibc, and with a waiter that
//! stops for good.
#![cfg(loom)]

mod model;

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use loom::thread::{self, yield_now};
use model::{FROZEN, Guarded, SOMETIME, explore};
use rlock_core::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use rlock_core::sys::{self, ANY_CHANNEL, Access, FutexWord, Script, Wait, set_script};
use rlock_core::{Deadline, RawMutex};

/// Starts with the lock held by the first thread, so that no preemption is spent on getting there.
#[derive(Clone)]
struct Held(Rc<Guarded<RawMutex>>);

impl Default for Held {
    fn default() -> Self {
        let shared = Rc::<Guarded<RawMutex>>::default();
        assert!(shared.lock.try_lock());
        shared.lock.parts().waiters.open();
        Self(shared)
    }
}

fn unlock(Held(shared): &Held) {
    // SAFETY: every caller is done with the count.
    unsafe { shared.lock.unlock() };
}

fn release(held: &Held) {
    held.0.bump();
    unlock(held);
}

/// The yield lets all the others queue up first.
fn release_late(held: &Held) {
    yield_now();
    release(held);
}

fn once(held: &Held) {
    held.0.lock.lock();
    release(held);
}

fn relock(held: &Held) {
    release(held);
    once(held);
}

fn relock_late(held: &Held) {
    release_late(held);
    once(held);
}

fn timed(held: &Held) {
    if held.0.lock.lock_until(SOMETIME) {
        release(held);
    }
}

fn free_after<const AT_LEAST: u32>(Held(shared): &Held) {
    assert!(shared.count.get() >= AT_LEAST);
    assert!(!shared.lock.is_locked());
}

/// A script fixes the policy's answers: what a waiter does in its first six steps, and the first six
/// yes-or-no choices. Returns those in which at most `most` answers differ from the default.
fn scripts(most: usize) -> Vec<(u32, u32)> {
    let departures =
        |script, base: u32| (0..6).filter(|&at| script / base.pow(at) % base != 0).count();
    let all = (0..4_u32.pow(6)).flat_map(|steps| (0..1 << 6).map(move |choices| (steps, choices)));
    all.filter(|&(steps, choices)| departures(steps, 4) + departures(choices, 2) <= most).collect()
}

/// Explores once for each of `bounds`: the most answers of the policy that differ from the default,
/// and the most preemptions.
fn with_any_policy(bounds: &[(usize, usize)], threads: &[fn(&Held)], check: fn(&Held)) {
    for &(departures, preemptions) in bounds {
        for (steps, choices) in scripts(departures) {
            set_script(Script::MutexSteps, steps);
            set_script(Script::MutexChoices, choices);
            explore(preemptions, FROZEN, threads, check);
        }
    }
}

#[test]
fn two_threads_exclude_each_other() {
    with_any_policy(&[(2, 2), (0, 5)], &[relock, once], free_after::<3>);
}

#[test]
fn the_pending_wake_passes_from_waiter_to_waiter() {
    with_any_policy(&[(1, 1), (0, 2)], &[release, once, once], free_after::<3>);
    with_any_policy(&[(2, 0), (1, 1), (0, 2)], &[release_late, once, once], free_after::<3>);
    with_any_policy(&[(1, 0), (0, 1)], &[release_late, once, once, once], free_after::<4>);
}

#[test]
fn a_holder_may_lock_again_ahead_of_the_waiters() {
    with_any_policy(&[(1, 1), (0, 2)], &[relock_late, once, once], free_after::<4>);
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    with_any_policy(&[(1, 3)], &[relock, timed], free_after::<2>);
    with_any_policy(&[(1, 1), (0, 2)], &[release_late, timed, once], free_after::<2>);
}

/// Locks through the slow path, and calls `meanwhile` once it has joined the queue.
fn lock_queued(held: &Held, meanwhile: impl FnOnce()) {
    let mut meanwhile = Some(meanwhile);
    assert!(held.0.lock.parts().wait(None, &mut || meanwhile.take().map_or((), |run| run())));
}

#[test]
fn spinners_may_leave_in_any_order() {
    fn slowly(held: &Held) {
        lock_queued(held, yield_now);
        release_late(held);
    }
    with_any_policy(&[(2, 0), (1, 1), (0, 2)], &[release_late, slowly, slowly], free_after::<3>);
}

/// A waiter passes its pending wake to the first thread. Before it is asleep, that wake is made and
/// the lock is taken again. That would take too many preemptions, so yields lead the way.
#[test]
fn the_word_may_come_back_before_a_waiter_sleeps() {
    fn retire_slowly(held: &Held) {
        lock_queued(held, yield_now);
        release(held);
    }
    /// With `IS_OVERTAKEN`, a third waiter marks the lock just after this one has seen the pending
    /// wake.
    fn take_over<const IS_OVERTAKEN: bool>(held: &Held) {
        let (shared, first) = (held.clone(), thread::current().id());
        let (queue_writes, third_comes) = (Cell::new(0), Cell::new(IS_OVERTAKEN));
        sys::watch(move |address, access| {
            if address == shared.0.lock.parts().word.address() {
                return;
            }
            if thread::current().id() != first {
                // The other thread's second write to the queue is the one with which it leaves.
                if access != Access::Read && queue_writes.replace(queue_writes.get() + 1) == 1 {
                    yield_now();
                }
            } else if access == Access::Read && third_comes.take() {
                lock_queued(&shared, || ());
                release(&shared);
            }
        });
        yield_now();
        lock_queued(held, || release_late(held));
        if !IS_OVERTAKEN {
            release(held);
            held.0.lock.lock();
        }
        release_late(held);
    }
    with_any_policy(&[(1, 1)], &[take_over::<false>, retire_slowly], free_after::<4>);
    with_any_policy(&[(1, 1)], &[take_over::<true>, retire_slowly], free_after::<3>);
}

#[test]
fn a_wake_that_was_meant_for_an_earlier_object_does_no_harm() {
    fn release_after_stray_wake(held: &Held) {
        yield_now();
        sys::wake(held.0.lock.parts().word.address(), 1, ANY_CHANNEL);
        release(held);
    }
    with_any_policy(&[(1, 0), (0, 1)], &[release_after_stray_wake, once, once], free_after::<3>);
}

#[test]
fn try_lock_mixes_with_waiters() {
    fn trying(held: &Held) {
        if held.0.lock.try_lock() {
            release(held);
        }
    }
    with_any_policy(&[(1, 1), (0, 2)], &[release_late, trying, once], free_after::<2>);
}

/// As a semaphore: the first thread unlocks for a waiter that has yet to return with the lock.
#[test]
fn an_unlock_by_another_thread_is_not_lost() {
    fn unlock_twice(held: &Held) {
        yield_now();
        unlock(held);
        while !held.0.lock.is_locked() {
            yield_now();
        }
        unlock(held);
    }
    let take = |held: &Held| held.0.lock.lock();
    with_any_policy(&[(1, 2)], &[unlock_twice, take], free_after::<0>);
    with_any_policy(&[(0, 1)], &[unlock_twice, take, take], |held| {
        assert!(held.0.lock.is_locked())
    });
}

#[test]
fn the_last_user_may_free_it_as_soon_as_it_has_unlocked() {
    fn leave(held: &Held) {
        let is_last = held.0.count.get() == 1;
        release(held);
        if is_last {
            let start = held.0.lock.parts().word.address().0;
            let mutex = start..start + size_of::<RawMutex>();
            sys::watch(move |at, _| assert!(!mutex.contains(&at.0), "used after it was freed"));
        }
    }
    fn visit(held: &Held) {
        held.0.lock.lock();
        leave(held);
    }
    with_any_policy(&[(1, 3)], &[leave, visit], |held| assert_eq!(held.0.count.get(), 2));
}

/// A lock that knows only 0, 1 and 2, as glibc's does.
fn lock_as_glibc(held: &Held, deadline: Option<Deadline>) -> bool {
    let word = held.0.lock.parts().word;
    if word.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
        while word.swap(2, Acquire) != 0 {
            if sys::wait(word, 2, ANY_CHANNEL, deadline) == Wait::TimedOut {
                return false;
            }
        }
    }
    true
}

fn release_as_glibc(held: &Held) {
    held.0.bump();
    let word = held.0.lock.parts().word;
    if word.swap(0, Release) > 1 {
        sys::wake(word.address(), 1, ANY_CHANNEL);
    }
}

#[test]
fn glibc_may_lock_it() {
    fn in_glibc(held: &Held) {
        lock_as_glibc(held, None);
        release(held);
    }
    fn timed_in_glibc(held: &Held) {
        if lock_as_glibc(held, SOMETIME) {
            release_as_glibc(held);
        }
    }
    with_any_policy(&[(1, 1), (0, 2)], &[release_late, once, in_glibc], free_after::<3>);
    with_any_policy(&[(0, 2)], &[release_late, timed_in_glibc, once], free_after::<2>);
    with_any_policy(&[(0, 1)], &[release_late, once, in_glibc, once], free_after::<4>);
}

#[test]
fn glibc_may_unlock_it() {
    fn first(held: &Held) {
        yield_now();
        release_as_glibc(held);
    }
    fn second(held: &Held) {
        held.0.lock.lock();
        release_as_glibc(held);
    }
    with_any_policy(&[(1, 1), (0, 2)], &[first, second, once], free_after::<3>);
}

std::thread_local! {
    /// After how many of its writes and wakes a waiter stops, and whether one has got that far.
    static LAST_STEP: Cell<u32> = const { Cell::new(0) };
    static HAS_STOPPED: Cell<bool> = const { Cell::new(false) };
}

/// [`once`], unless it comes to its last step before it has the lock.
fn stop_on_the_way(held: &Held) {
    struct Stopped;
    let (waiter, word) = (thread::current().id(), held.0.lock.parts().word.address());
    let (steps, has_lock) = (Cell::new(0), Cell::new(false));
    sys::watch(move |address, access| {
        if access == Access::Read || has_lock.get() || thread::current().id() != waiter {
            return;
        }
        has_lock.set((address, access) == (word, Access::Replaced(0)));
        steps.set(steps.get() + 1);
        if steps.get() == LAST_STEP.get() && !has_lock.get() {
            HAS_STOPPED.set(true);
            // The mutex has no destructors, so unwinding repairs nothing.
            resume_unwind(Box::new(Stopped));
        }
    });
    match catch_unwind(AssertUnwindSafe(|| once(held))) {
        Err(failure) if !failure.is::<Stopped>() => resume_unwind(failure),
        _ => {}
    }
}

/// Through a waiter's arrival, sleep and wake, and its second sleep.
fn at_each_step(model: impl Fn()) {
    for step in 1..=8 {
        LAST_STEP.set(step);
        model();
        assert!(HAS_STOPPED.take(), "nobody came to step {step}");
    }
}

#[test]
fn a_stopped_waiter_keeps_nobody_from_a_free_lock() {
    at_each_step(|| with_any_policy(&[(1, 2)], &[relock_late, stop_on_the_way], free_after::<2>));
}

#[test]
fn the_next_contender_takes_over_a_stopped_waiters_wake() {
    fn contend_afterwards(held: &Held) {
        let shared = held.clone();
        let stopping = thread::spawn(move || stop_on_the_way(&shared));
        release_late(held);
        stopping.join().unwrap();
        // The sleeper may be stranded now. This thread is both the next holder and its contender.
        held.0.lock.lock();
        assert!(!held.0.lock.lock_until(SOMETIME));
        release(held);
    }
    /// One that comes after the stop, in the same hold, needs no further contender.
    fn contend_meanwhile(held: &Held) {
        let (shared, has_ended) = (held.clone(), Rc::new(Cell::new(false)));
        let ended = has_ended.clone();
        let stopping = thread::spawn(move || {
            stop_on_the_way(&shared);
            ended.set(true);
        });
        yield_now();
        let shared = held.clone();
        let contender = has_ended.get().then(|| thread::spawn(move || once(&shared)));
        release_late(held);
        contender.into_iter().chain([stopping]).for_each(|other| other.join().unwrap());
    }
    at_each_step(|| {
        with_any_policy(&[(1, 0), (0, 1)], &[contend_afterwards, once], free_after::<3>);
        with_any_policy(&[(1, 1)], &[contend_meanwhile], free_after::<1>);
    });
}

#[path = "../src/mutex/spinners.rs"]
#[allow(dead_code)]
mod spinners;

/// loom keeps writes to the lock word in the order in which it ran them, so a cell stands for it.
#[test]
fn a_pending_wake_is_made_after_the_write_that_caused_it() {
    type Queue = Guarded<spinners::Spinners>;
    fn leave_wake_pending(queue: &Queue) {
        let ticket = queue.lock.join(2, false);
        queue.count.set(1);
        queue.lock.leave(ticket, true, false);
    }
    fn take_over_wake(queue: &Queue) {
        if queue.lock.leave(queue.lock.join(2, false), false, false) {
            assert_eq!(queue.count.get(), 1);
        }
    }
    explore(4, FROZEN, &[leave_wake_pending, take_over_wake], |_| ());
}

#[test]
fn a_pending_wake_is_made_once_however_far_the_tickets_have_wrapped() {
    for (earlier, later, length) in (0..17 * 35 * 9).map(|n| (n % 17, n / 17 % 35, n / 17 / 35)) {
        loom::model(move || {
            let queue = spinners::Spinners::default();
            let join = || queue.join(length as u8, false);
            (0..earlier).for_each(|_| _ = join());
            let first = join();
            let latest = (0..later).fold(None, |_, _| Some(join()));
            let must_mark = queue.leave(first, true, false);
            assert_ne!(must_mark, latest.is_some_and(|latest| queue.leave(latest, false, false)));
        });
    }
}
