#![cfg(loom)]

mod model;

use std::cell::Cell as Plain;

use loom::cell::Cell;
use loom::sync::Mutex;
use model::{FROZEN, Guarded, SOMETIME, explore};
use rlock_core::condvar::Waiter;
use rlock_core::sys::{self, ANY_CHANNEL, Address, EVERYONE};
use rlock_core::{Condvar, Deadline, RawMutex};

/// Tokens that waiters take. loom's own mutex keeps these models small.
struct Tokens {
    count: Mutex<u32>,
    changed: Condvar,
    /// The model's own notes, which order nothing.
    wakes: Plain<u32>,
    signals: Plain<u32>,
}

impl Default for Tokens {
    fn default() -> Self {
        let (count, changed, wakes, signals): (_, Condvar, _, _) = Default::default();
        // The first wait stamps the cond. Only one model need race there.
        changed.join().abandon();
        Self { count, changed, wakes, signals }
    }
}

fn take_by(tokens: &Tokens, deadline: Option<Deadline>) -> bool {
    loop {
        let mut count = tokens.count.lock().unwrap();
        if *count > 0 {
            *count -= 1;
            return true;
        }
        if !tokens.changed.wait_with(|| drop(count), deadline) {
            return false;
        }
        tokens.wakes.update(|wakes| wakes + 1);
    }
}

fn take(tokens: &Tokens) {
    assert!(take_by(tokens, None));
}

fn give(tokens: &Tokens) {
    *tokens.count.lock().unwrap() += 1;
    tokens.signals.update(|signals| signals + 1);
    tokens.changed.notify_one();
}

fn is_idle(tokens: &Tokens) {
    assert_eq!(*tokens.count.lock().unwrap(), 0);
    assert!(tokens.wakes.get() <= tokens.signals.get(), "woken without a signal");
    tokens.changed.retire();
}

/// The rest of a wait that has been joined.
fn finish(waiter: Waiter<'_>) {
    while !waiter.take_signal() {
        if let Some((Address(address), value)) = waiter.prepare_sleep() {
            // SAFETY: the word of the waiter's group.
            let word = unsafe { &*(address as *const sys::atomic::AtomicU64) };
            sys::wait(word, value, ANY_CHANNEL, None);
        }
    }
}

/// A cond that has already had some waits and signals. `N` picks which; see `default`.
struct Scene<const N: usize> {
    cond: Box<Condvar>,
    waiters: Vec<Waiter<'static>>,
}

impl<const N: usize> Scene<N> {
    /// In `script`, `w` is a waiter that joins, and `s` a signal.
    fn play(script: &str) -> Self {
        let cond = Box::<Condvar>::default();
        // SAFETY: the box outlives the waiters' use.
        let lasting = unsafe { &*core::ptr::from_ref(&*cond) };
        let mut waiters = Vec::new();
        for step in script.chars() {
            if step == 'w' { waiters.push(lasting.join()) } else { cond.notify_one() }
        }
        Self { cond, waiters }
    }
}

impl<const N: usize> Default for Scene<N> {
    fn default() -> Self {
        Self::play(["ww", "www", "wwsw", "wwsws", "wwsww"][N])
    }
}

/// Two or three waiters in one group.
type Two = Scene<0>;
type Three = Scene<1>;
/// Two waiters that share a token, and a third in the back group.
type Both = Scene<2>;
/// The same after one more signal, which has released the first two.
type Released = Scene<3>;
/// Like `Both`, with two in the back group.
type Crowd = Scene<4>;

fn wait<const WHO: usize, const N: usize>(scene: &Scene<N>) {
    finish(scene.waiters[WHO]);
}

#[test]
fn each_signal_wakes_a_waiter() {
    explore(2, FROZEN, &[take, take, |tokens| (0..2).for_each(|_| give(tokens))], is_idle);
}

#[test]
fn a_broadcast_wakes_everyone() {
    fn give_two(tokens: &Tokens) {
        *tokens.count.lock().unwrap() += 2;
        tokens.signals.set(2);
        tokens.changed.notify_all();
    }
    explore(2, FROZEN, &[take, take, give_two], is_idle);
}

#[test]
fn a_waiter_that_times_out_consumes_no_signal() {
    fn borrow(tokens: &Tokens) {
        if take_by(tokens, SOMETIME) {
            give(tokens);
        }
    }
    explore(2, FROZEN, &[borrow, take, give], is_idle);
}

#[test]
fn a_cancelled_waiter_consumes_no_signal() {
    fn cancelled(tokens: &Tokens) {
        tokens.changed.join().abandon();
    }
    explore(2, FROZEN, &[cancelled, take, give], is_idle);
}

#[test]
fn it_works_with_our_mutex() {
    type Shared = Guarded<(RawMutex, Condvar)>;
    fn await_one(shared: &Shared) {
        let (mutex, changed) = &shared.lock;
        // SAFETY: called with the lock held.
        let unlock = || unsafe { mutex.unlock() };
        mutex.lock();
        if shared.count.get() == 0 {
            assert!(changed.wait_with(unlock, None));
            mutex.lock();
        }
        assert_eq!(shared.count.get(), 1, "woken without a signal");
        unlock();
    }
    fn announce(shared: &Shared) {
        let (mutex, changed) = &shared.lock;
        mutex.lock();
        shared.bump();
        changed.notify_one();
        // SAFETY: locked above.
        unsafe { mutex.unlock() };
    }
    explore(5, FROZEN, &[await_one, announce], |shared| shared.lock.1.retire());
}

#[test]
fn a_woken_waiter_sees_the_signallers_writes() {
    #[derive(Default)]
    struct Shared {
        tokens: Tokens,
        message: Cell<u32>,
    }
    fn receive(shared: &Shared) {
        let mut waiting = shared.tokens.count.lock().unwrap();
        *waiting = 1;
        if shared.tokens.changed.wait_with(|| drop(waiting), SOMETIME) {
            assert_eq!(shared.message.get(), 7);
        }
    }
    fn send(shared: &Shared) {
        if *shared.tokens.count.lock().unwrap() == 1 {
            shared.message.set(7);
            shared.tokens.changed.notify_one();
        }
    }
    explore(5, FROZEN, &[receive, send], |shared| shared.tokens.changed.retire());
}

#[test]
fn a_later_waiter_steals_no_signal() {
    fn signal_and_wait(scene: &Two) {
        scene.cond.notify_one();
        assert!(!scene.cond.wait_with(|| (), SOMETIME));
        scene.waiters[1].abandon();
    }
    explore(2, FROZEN, &[wait::<0, _>, signal_and_wait], |scene| scene.cond.retire());
}

#[test]
fn one_signal_ends_one_wait() {
    fn try_both(scene: &Two) {
        scene.cond.notify_one();
        assert!(scene.waiters[0].take_signal() && !scene.waiters[1].take_signal());
        assert!(scene.waiters[1].prepare_sleep().is_some() && !scene.waiters[1].give_up());
    }
    explore(1, FROZEN, &[try_both], |scene| scene.cond.retire());
}

#[test]
fn a_waiter_that_stops_for_good_takes_no_signal_from_a_sleeper() {
    fn signal_twice(scene: &Three) {
        (0..2).for_each(|_| scene.cond.notify_one());
    }
    explore(2, FROZEN, &[wait::<1, _>, wait::<2, _>, signal_twice], |_| ());
}

#[test]
fn waiters_that_stop_with_their_signals_hold_up_nobody() {
    fn signal(scene: &Both) {
        scene.cond.notify_one();
    }
    explore(2, FROZEN, &[wait::<2, _>, signal, signal], |_| ());
}

#[test]
fn a_signal_passes_a_front_group_that_has_emptied() {
    fn empty_and_signal(scene: &Both) {
        assert!(scene.waiters[0].take_signal() && !scene.waiters[1].give_up());
        scene.cond.notify_one();
    }
    explore(2, FROZEN, &[wait::<2, _>, empty_and_signal], |scene| scene.cond.retire());
}

#[test]
fn a_broadcast_reaches_both_groups_and_may_be_followed_by_a_destroy() {
    fn wait_and_retire(scene: &Both) {
        finish(scene.waiters[0]);
        scene.cond.retire();
    }
    fn wait_twice(scene: &Both) {
        scene.waiters[1..].iter().copied().for_each(finish);
    }
    explore(2, FROZEN, &[wait_and_retire, wait_twice, |scene| scene.cond.notify_all()], |_| ());
}

#[test]
fn a_broadcast_that_is_half_done_absorbs_no_signal() {
    fn come_back_and_signal(scene: &Crowd) {
        finish(scene.waiters[0]);
        finish(scene.waiters[1]);
        scene.cond.notify_one();
        let late = scene.cond.join();
        scene.cond.notify_one();
        finish(late);
    }
    let broadcast = |scene: &Crowd| scene.cond.notify_all();
    explore(2, FROZEN, &[come_back_and_signal, broadcast], wait::<2, _>);
}

#[test]
fn a_later_waiter_steals_no_signal_that_is_passed_on() {
    fn join_and_cancel(scene: &Released) {
        let late = scene.cond.join();
        scene.waiters[1].abandon();
        assert!(!late.take_signal() && scene.waiters[2].take_signal());
    }
    explore(1, FROZEN, &[join_and_cancel], |_| ());
}

#[test]
fn a_cancelled_waiter_passes_its_signal_to_the_next_group() {
    let cancel = |scene: &Released| scene.waiters[1].abandon();
    explore(2, FROZEN, &[wait::<0, _>, cancel, wait::<2, _>], |scene| scene.cond.retire());
}

#[test]
fn a_waiter_that_is_cancelled_as_it_wakes_passes_the_wake_on() {
    fn sleep_and_abandon(scene: &Three) {
        if let Some((Address(address), value)) = scene.waiters[0].prepare_sleep() {
            // SAFETY: the word of the waiter's group.
            let word = unsafe { &*(address as *const sys::atomic::AtomicU64) };
            sys::wait(word, value, ANY_CHANNEL, SOMETIME);
        }
        scene.waiters[0].abandon();
    }
    explore(2, FROZEN, &[sleep_and_abandon, wait::<1, _>, |scene| scene.cond.notify_one()], |_| ());
}

#[test]
fn a_stray_wake_ends_no_wait() {
    fn disturb_and_give(tokens: &Tokens) {
        sys::wake(Address(core::ptr::from_ref(&tokens.changed).addr()), EVERYONE, ANY_CHANNEL);
        give(tokens);
    }
    explore(4, FROZEN, &[take, disturb_and_give], is_idle);
}

#[test]
fn a_destroy_follows_every_access_of_the_waiters() {
    #[derive(Default)]
    struct Shared(Two, Cell<u32>);
    fn touch_and_leave(Shared(scene, memory): &Shared) {
        memory.set(1);
        scene.waiters[0].give_up();
    }
    fn free(Shared(scene, memory): &Shared) {
        scene.cond.retire();
        memory.set(2);
    }
    explore(3, FROZEN, &[touch_and_leave, |it| _ = it.0.waiters[1].give_up(), free], |_| ());
}

#[test]
fn the_first_waits_of_a_process_release_nobody() {
    let wait = |cond: &Condvar| assert!(!cond.wait_with(|| (), SOMETIME));
    explore(3, FROZEN, &[wait, wait], Condvar::retire);
}
