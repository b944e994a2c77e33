//! The spin lock, the ticket lock, the barrier and once.
#![cfg(loom)]

mod model;

use loom::cell::Cell;
use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};
use model::{FROZEN, Guarded, RACING, explore};
use rlock_core::{Barrier, ForkLock, RawOnce, RawSpinLock, RawTicketLock, Ticket};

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

type Tickets = Guarded<RawTicketLock>;

fn bump_and_unlock(shared: &Tickets) {
    shared.bump();
    // SAFETY: the caller holds it.
    unsafe { shared.lock.unlock() };
}

fn visit(shared: &Tickets) {
    shared.lock.lock();
    bump_and_unlock(shared);
}

#[test]
fn the_ticket_lock_excludes_and_wakes() {
    fn try_first(shared: &Tickets) {
        if shared.lock.try_lock() { bump_and_unlock(shared) } else { visit(shared) }
    }
    explore(2, FROZEN, &[visit, try_first, visit], |shared| assert_eq!(shared.count.get(), 3));
}

/// A held lock with three waiters in its queue.
struct Queue(Tickets, [Ticket; 3]);

impl Default for Queue {
    fn default() -> Self {
        let shared = Tickets::default();
        shared.lock.lock();
        let tickets = [(); 3].map(|()| shared.lock.take_ticket());
        Self(shared, tickets)
    }
}

fn in_turn<const WHO: usize, const AFTER: u32>(Queue(shared, tickets): &Queue) {
    assert!(shared.lock.await_turn(&tickets[WHO], None));
    assert_eq!(shared.count.get(), AFTER);
    bump_and_unlock(shared);
}

#[test]
fn the_ticket_lock_serves_in_order() {
    let threads: [fn(&Queue); 3] = [|it| bump_and_unlock(&it.0), in_turn::<1, 2>, in_turn::<0, 1>];
    explore(2, FROZEN, &threads, |it| assert_eq!(it.0.count.get(), 3));
}

#[test]
fn a_waiter_that_stops_for_good_is_passed_over() {
    fn wait(Queue(shared, tickets): &Queue) {
        assert!(shared.lock.await_turn(&tickets[1], None));
        bump_and_unlock(shared);
    }
    fn unlock_and_visit(Queue(shared, _): &Queue) {
        bump_and_unlock(shared);
        visit(shared);
    }
    explore(2, RACING, &[unlock_and_visit, wait], |it| assert_eq!(it.0.count.get(), 3));
}

#[test]
fn the_ticket_locks_plain_unlock_excludes() {
    explore(3, RACING, &[visit, visit], |shared| assert_eq!(shared.count.get(), 2));
}

/// A barrier that this process has used, so that no preemption is spent on its first use.
fn adopted(count: u32) -> Barrier {
    let barrier = Barrier::new(count.try_into().unwrap());
    assert!(!barrier.has_waiters());
    barrier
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
            Self { barrier: adopted(2), slots, leaders }
        }
    }
    fn swap<const ME: usize>(shared: &Shared) {
        for round in 0..2 {
            assert_eq!(shared.slots[(ME + round) % 2].replace(round as u32 + 1), round as u32);
            // Relaxed: only counted.
            shared.leaders.fetch_add(shared.barrier.wait().into(), Relaxed);
        }
    }
    explore(3, FROZEN, &[swap::<0>, swap::<1>], |shared| {
        assert_eq!(shared.leaders.load(Relaxed), 2);
    });
}

/// A barrier for `COUNT` threads, and how many have arrived and led. Relaxed: only counted.
struct Meeting<const COUNT: u32>(Barrier, AtomicU32, AtomicU32);

impl<const COUNT: u32> Default for Meeting<COUNT> {
    fn default() -> Self {
        Self(adopted(COUNT), AtomicU32::new(0), AtomicU32::new(0))
    }
}

fn meet<const COUNT: u32>(Meeting(barrier, arrived, leaders): &Meeting<COUNT>) {
    arrived.fetch_add(1, Relaxed);
    leaders.fetch_add(barrier.wait().into(), Relaxed);
    assert!(arrived.load(Relaxed) >= COUNT);
}

#[test]
fn a_barrier_wakes_all_its_sleepers() {
    explore::<Meeting<3>>(1, FROZEN, &[meet, meet, meet], |end| assert_eq!(end.2.load(Relaxed), 1));
}

#[test]
fn more_threads_than_a_barrier_takes_cross_in_groups() {
    /// The first of three to cross comes back for the one that is left over.
    fn meet_and_return(meeting: &Meeting<2>) {
        meet(meeting);
        if meeting.1.fetch_or(1 << 8, Relaxed) < 1 << 8 {
            meet(meeting);
        }
    }
    let check = |end: &Meeting<2>| assert_eq!(end.2.load(Relaxed), 2);
    explore(1, FROZEN, &[meet_and_return, meet_and_return, meet_and_return], check);
}

#[test]
fn a_barrier_retires_once_the_others_have_left() {
    fn meet_and_retire(meeting: &Meeting<2>) {
        meet(meeting);
        assert!(meeting.0.retire());
    }
    explore(2, FROZEN, &[meet_and_retire, meet_and_retire], |end| assert!(!end.0.has_waiters()));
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

#[test]
fn a_fork_lock_excludes_and_wakes() {
    fn visit(shared: &Guarded<ForkLock>) {
        let _guard = shared.lock.lock();
        shared.bump();
    }
    explore(2, FROZEN, &[visit, visit, visit], |shared| assert_eq!(shared.count.get(), 3));
}
