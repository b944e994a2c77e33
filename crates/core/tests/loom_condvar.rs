#![cfg(loom)]

mod model;

use loom::cell::Cell;
use loom::sync::Mutex;
use model::{FROZEN, Guarded, SOMETIME, explore};
use rlock_core::condvar::Waiter;
use rlock_core::{Condvar, Deadline, RawMutex};

/// Tokens that waiters take. loom's own mutex keeps these models small.
#[derive(Default)]
struct Tokens {
    count: Mutex<u32>,
    changed: Condvar,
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
    }
}

fn take(tokens: &Tokens) {
    assert!(take_by(tokens, None));
}

fn give(tokens: &Tokens) {
    *tokens.count.lock().unwrap() += 1;
    tokens.changed.notify_one();
}

fn is_idle(tokens: &Tokens) {
    assert_eq!(*tokens.count.lock().unwrap(), 0);
    assert!(tokens.changed.retire());
}

#[test]
fn each_signal_wakes_a_waiter() {
    explore(3, FROZEN, &[take, take, |tokens| (0..2).for_each(|_| give(tokens))], is_idle);
}

#[test]
fn a_broadcast_wakes_everyone() {
    fn give_two(tokens: &Tokens) {
        *tokens.count.lock().unwrap() += 2;
        tokens.changed.notify_all();
    }
    explore(3, FROZEN, &[take, take, give_two], is_idle);
}

#[test]
fn a_waiter_that_times_out_consumes_no_signal() {
    fn borrow(tokens: &Tokens) {
        if take_by(tokens, SOMETIME) {
            give(tokens);
        }
    }
    explore(3, FROZEN, &[borrow, take, give], is_idle);
}

#[test]
fn a_cancelled_waiter_consumes_no_signal() {
    fn cancelled(tokens: &Tokens) {
        let waiter = Waiter::default();
        // SAFETY: the waiter stays here until it is abandoned.
        unsafe {
            tokens.changed.enqueue(&waiter);
            Condvar::abandon(&tokens.changed, &waiter);
        }
    }
    explore(3, FROZEN, &[cancelled, take, give], is_idle);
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
    explore(5, FROZEN, &[await_one, announce], |shared| assert!(shared.lock.1.retire()));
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
    explore(5, FROZEN, &[receive, send], |shared| assert!(shared.tokens.changed.retire()));
}
