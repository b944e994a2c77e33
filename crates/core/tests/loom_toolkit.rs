//! The semaphores, the parker and the wait group.
#![cfg(loom)]

mod model;

use loom::cell::Cell;
use loom::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use model::{FROZEN, Guarded, SOMETIME, explore, for_each_script};
use rlock_core::sys::{self, FutexWord};
use rlock_core::toolkit::{Parker, Semaphore, SpinSemaphore, WaitGroup};

fn take(semaphore: &Semaphore) {
    semaphore.acquire();
}

fn sleep_on(semaphore: &Semaphore) {
    sys::wait(semaphore.futex_word(), 0, sys::ANY_CHANNEL, SOMETIME);
}

/// No permit is left, and no waiter counted.
fn is_drained(semaphore: &Semaphore) {
    assert_eq!(semaphore.futex_word().load(Relaxed), 0);
}

#[test]
fn a_semaphore_with_one_permit_excludes() {
    fn once(shared: &Guarded<Semaphore>) {
        shared.lock.acquire();
        first(shared);
    }
    fn first(shared: &Guarded<Semaphore>) {
        shared.bump();
        shared.lock.release_bounded(1, 1).unwrap();
    }
    explore(2, FROZEN, &[once, once, first], |shared| assert_eq!(shared.count.get(), 3));
    let check = |shared: &Guarded<Semaphore>| assert_eq!(shared.count.get(), 2);
    for_each_script(4, || explore(3, FROZEN, &[once, first], check));
}

#[test]
fn a_try_sees_what_came_before_the_release() {
    fn give(shared: &Guarded<Semaphore>) {
        shared.bump();
        shared.lock.release(1).unwrap();
    }
    fn try_once(shared: &Guarded<Semaphore>) {
        if shared.lock.try_acquire() {
            assert_eq!(shared.count.get(), 1);
        }
    }
    explore(3, FROZEN, &[give, try_once], |_| ());
}

#[test]
fn two_releases_in_a_row_wake_two_sleepers() {
    fn give(semaphore: &Semaphore) {
        semaphore.release(1).unwrap();
        semaphore.release(1).unwrap();
    }
    explore(2, FROZEN, &[take, take, give], is_drained);
}

#[test]
fn one_release_of_two_permits_wakes_two_sleepers() {
    explore(3, FROZEN, &[take, take, |semaphore| semaphore.release(2).unwrap()], is_drained);
}

#[test]
fn a_waiter_that_times_out_strands_no_sleeper() {
    fn borrow(semaphore: &Semaphore) {
        if semaphore.acquire_until(SOMETIME) {
            semaphore.release(1).unwrap();
        }
    }
    explore(2, FROZEN, &[take, borrow, |semaphore| semaphore.release(1).unwrap()], is_drained);
}

#[test]
fn a_waiter_that_is_cancelled_in_its_sleep_strands_no_sleeper() {
    fn cancelled(semaphore: &Semaphore) {
        if semaphore.acquire_or_join(false) {
            return semaphore.release(1).unwrap();
        }
        sleep_on(semaphore);
        semaphore.leave();
    }
    explore(2, FROZEN, &[cancelled, take, |semaphore| semaphore.release(1).unwrap()], is_drained);
}

#[test]
fn a_permit_that_is_stolen_and_returned_reaches_the_sleeper() {
    fn steal(semaphore: &Semaphore) {
        semaphore.release(1).unwrap();
        if semaphore.try_acquire() {
            semaphore.release(1).unwrap();
        }
    }
    explore(4, FROZEN, &[take, steal], is_drained);
}

#[test]
fn two_sleepers_share_a_permit_whatever_the_policy_answers() {
    fn visit(semaphore: &Semaphore) {
        semaphore.acquire();
        semaphore.release(1).unwrap();
    }
    fn relock(semaphore: &Semaphore) {
        semaphore.release(1).unwrap();
        visit(semaphore);
    }
    let check = |semaphore: &Semaphore| assert_eq!(semaphore.permits(), 1);
    for_each_script(16, || explore(1, FROZEN, &[visit, visit, relock], check));
}

#[test]
fn a_waiter_that_stops_for_good_strands_no_other_permit() {
    /// It stops once it is counted, or after a sleep that may consume a wake.
    fn stop<const SLEEPS: bool>(semaphore: &Semaphore) {
        if !semaphore.acquire_or_join(false) && SLEEPS {
            sleep_on(semaphore);
        }
    }
    fn give(semaphore: &Semaphore) {
        semaphore.release(1).unwrap();
        semaphore.release(1).unwrap();
    }
    explore(2, FROZEN, &[stop::<false>, take, give], |_| ());
    explore(2, FROZEN, &[stop::<true>, take, give], |_| ());
}

#[test]
fn a_release_too_big_for_the_low_half_wakes_every_sleeper() {
    let check = |semaphore: &Semaphore| assert_eq!(semaphore.permits(), (1 << 32) - 2);
    explore(2, FROZEN, &[take, take, |semaphore| semaphore.release(1 << 32).unwrap()], check);
}

#[test]
fn glibcs_calls_work_beside_ours() {
    /// glibc counts a waiter before it looks for a permit.
    fn glibcs_wait(semaphore: &Semaphore) {
        let word = semaphore.futex_word();
        word.fetch_add(1 << 32, Relaxed);
        let take = |old| (old as u32 != 0).then(|| old - 1 - (1 << 32));
        while word.fetch_update(Acquire, Relaxed, take).is_err() {
            sys::wait(word, 0, sys::ANY_CHANNEL, None);
        }
        semaphore.release(1).unwrap();
    }
    fn glibcs_post(semaphore: &Semaphore) {
        if semaphore.futex_word().fetch_add(1, Release) >> 32 != 0 {
            sys::wake(semaphore.futex_word().address(), 1, sys::ANY_CHANNEL);
        }
    }
    fn ours(semaphore: &Semaphore) {
        semaphore.acquire();
        glibcs_post(semaphore);
    }
    let check = |semaphore: &Semaphore| assert_eq!(semaphore.futex_word().load(Relaxed), 1);
    explore(2, FROZEN, &[glibcs_wait, ours, glibcs_post], check);
}

#[test]
fn a_spin_semaphore_publishes_what_came_before_the_release() {
    fn give(shared: &Guarded<SpinSemaphore>) {
        shared.bump();
        shared.lock.release(1).unwrap();
    }
    fn take(shared: &Guarded<SpinSemaphore>) {
        shared.lock.acquire();
        shared.bump();
    }
    explore(3, FROZEN, &[take, give], |shared| assert_eq!(shared.count.get(), 2));
}

#[test]
fn an_unpark_is_never_lost() {
    fn park(shared: &Guarded<Parker>) {
        if !shared.lock.park_until(SOMETIME) {
            shared.lock.park();
        }
        shared.bump();
    }
    fn unpark(shared: &Guarded<Parker>) {
        shared.bump();
        shared.lock.unpark();
    }
    explore(4, FROZEN, &[park, unpark], |shared| assert!(!shared.lock.try_park()));
}

/// A wait group that starts at `N`, and a result for each task.
struct Tasks<const N: usize> {
    group: WaitGroup,
    finished: [Cell<bool>; N],
}

impl<const N: usize> Default for Tasks<N> {
    fn default() -> Self {
        let group = WaitGroup::default();
        group.add(N as i64).unwrap();
        Self { group, finished: [false; N].map(Cell::new) }
    }
}

impl<const N: usize> Tasks<N> {
    fn finish(&self, task: usize) {
        self.finished[task].set(true);
        self.group.done().unwrap();
    }

    fn join(&self) {
        self.group.wait();
        self.check();
    }

    fn check(&self) {
        assert!(self.finished.iter().all(Cell::get));
    }
}

#[test]
fn a_wait_group_publishes_every_task() {
    let threads: [fn(&Tasks<2>); 3] =
        [Tasks::join, |tasks| tasks.finish(0), |tasks| tasks.finish(1)];
    explore(3, FROZEN, &threads, |tasks| assert_eq!(tasks.group.count(), 0));
}

#[test]
fn a_waiter_that_times_out_leaves_the_other_counted() {
    fn peek(tasks: &Tasks<1>) {
        if tasks.group.wait_until(SOMETIME) {
            tasks.check();
        }
    }
    explore(2, FROZEN, &[Tasks::join, peek, |tasks| tasks.finish(0)], Tasks::check);
}

#[test]
fn a_wait_group_can_be_reused_while_its_waiters_wake() {
    fn two_rounds(tasks: &Tasks<1>) {
        tasks.finish(0);
        tasks.group.add(1).unwrap();
        tasks.group.done().unwrap();
    }
    explore(2, FROZEN, &[Tasks::join, Tasks::join, two_rounds], Tasks::check);
}
