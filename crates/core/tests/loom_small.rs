//! The spin lock, the ticket lock, the barrier and once.
#![cfg(loom)]

mod model;

use loom::cell::Cell;
use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};
use model::{FROZEN, Guarded, explore};
use rlock_core::{Barrier, RawOnce, RawSpinLock, RawTicketLock};

#[test]
fn the_spin_lock_excludes() {
    fn once(shared: &Guarded<RawSpinLock>) {
        shared.lock.lock();
        shared.bump();
        // SAFETY: locked above.
        unsafe { shared.lock.unlock() };
    }
    explore(3, FROZEN, &[once, once], |shared| assert_eq!(shared.count.get(), 2));
}

#[test]
fn the_ticket_lock_serves_in_order() {
    fn in_turn(shared: &Guarded<RawTicketLock>) {
        let ticket = shared.lock.take_ticket();
        assert!(shared.lock.await_turn(ticket, None));
        assert_eq!(shared.count.replace(ticket + 1), ticket);
        // SAFETY: acquired above.
        unsafe { shared.lock.unlock() };
    }
    fn once(shared: &Guarded<RawTicketLock>) {
        if !shared.lock.try_lock() {
            shared.lock.lock();
        }
        shared.bump();
        // SAFETY: locked above.
        unsafe { shared.lock.unlock() };
    }
    explore(2, FROZEN, &[in_turn, once, in_turn], |shared| assert_eq!(shared.count.get(), 3));
}

#[test]
fn a_barrier_orders_rounds_and_has_one_leader_in_each() {
    struct Shared {
        barrier: Barrier,
        slots: [Cell<u32>; 2],
        leaders: AtomicU32,
    }
    impl Default for Shared {
        fn default() -> Self {
            let (slots, leaders) = Default::default();
            Self { barrier: Barrier::new(2.try_into().unwrap()), slots, leaders }
        }
    }
    fn swap<const ME: usize>(shared: &Shared) {
        for round in 0..2 {
            assert_eq!(shared.slots[(ME + round) % 2].replace(round as u32 + 1), round as u32);
            // Relaxed: only counted.
            shared.leaders.fetch_add(shared.barrier.wait().into(), Relaxed);
        }
    }
    explore(4, FROZEN, &[swap::<0>, swap::<1>], |shared| {
        assert_eq!(shared.leaders.load(Relaxed), 2);
    });
}

#[test]
fn once_completes_once_even_after_a_failed_run() {
    fn complete(shared: &Guarded<RawOnce>) {
        if shared.lock.begin() {
            shared.count.set(shared.count.get() + 10);
            shared.lock.end(true);
        }
        assert_eq!(shared.count.get() / 10, 1);
    }
    fn fail(shared: &Guarded<RawOnce>) {
        if shared.lock.begin() {
            shared.bump();
            shared.lock.end(false);
        }
    }
    explore(2, FROZEN, &[fail, complete, complete], |shared| assert!(!shared.lock.begin()));
}
