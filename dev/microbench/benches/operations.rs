//! Single operations with nobody competing, through the Rust API.

use std::hint::black_box;
use std::num::NonZeroU32;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use criterion::Criterion;
use rlock_core::toolkit::*;
use rlock_core::{Barrier, Condvar, Mutex, RawOnce, RwLock, SpinLock, TicketLock};

/// Times `operation`. The compiler is not told which object it works on.
fn time<T, R>(criterion: &mut Criterion, name: &str, object: T, operation: impl Fn(&T) -> R) {
    criterion.bench_function(name, |bencher| {
        let object = black_box(&object);
        bencher.iter(|| operation(object));
    });
}

/// One addition: plain, atomic, under a mutex, and on the sharded counter.
fn cost_of_an_add(c: &mut Criterion) {
    time(c, "add/plain", std::cell::Cell::new(0_i64), |sum| sum.set(sum.get() + 1));
    time(c, "add/atomic", Atomic::new(0_i64), |sum| sum.add(1));
    time(c, "add/mutex", Mutex::new(0_i64), |sum| *sum.lock() += 1);
    time(c, "add/counter", Counter::new(), |sum| sum.add(1));
}

/// Each takes the lock and releases it.
fn locks(c: &mut Criterion) {
    time(c, "mutex/lock", Mutex::new(()), |mutex| drop(mutex.lock()));
    time(c, "mutex/try_lock", Mutex::new(()), |mutex| mutex.try_lock().is_some());
    time(c, "rwlock/read", RwLock::new(()), |lock| drop(lock.read()));
    time(c, "rwlock/write", RwLock::new(()), |lock| drop(lock.write()));
    time(c, "spin/lock", SpinLock::new(()), |lock| drop(lock.lock()));
    time(c, "ticket/lock", TicketLock::new(()), |lock| drop(lock.lock()));
}

/// None of these has another thread to wake.
fn waits(c: &mut Criterion) {
    time(c, "cond/signal", Condvar::new(), Condvar::notify_one);
    time(c, "cond/broadcast", Condvar::new(), Condvar::notify_all);
    time(c, "barrier/wait", Barrier::new(NonZeroU32::MIN), Barrier::wait);
    let once = RawOnce::new();
    once.end(once.begin());
    time(c, "once/done", once, RawOnce::begin);
    time(c, "sem/post_wait", Semaphore::new(0), |sem| (sem.release(1), sem.acquire()));
    time(c, "spinsem/post_wait", SpinSemaphore::new(0), |sem| (sem.release(1), sem.acquire()));
    time(c, "waitgroup/add_done", WaitGroup::new(), |group| (group.add(1), group.done()));
    time(c, "waitgroup/wait", WaitGroup::new(), WaitGroup::wait);
    time(c, "parker/unpark_park", Parker::new(), |parker| (parker.unpark(), parker.park()));
    time(c, "futex/wake", AtomicU32::new(0), |word| futex::wake(word, 1));
}

fn atomics(c: &mut Criterion) {
    time(c, "atomic/load", Atomic::new(0_i64), Atomic::load);
    time(c, "atomic/store", Atomic::new(0_i64), |atomic| atomic.store(1));
    time(c, "atomic/swap", Atomic::new(0_i64), |atomic| atomic.swap(1));
    time(c, "atomic/cas", Atomic::new(0_i64), |atomic| atomic.cas(0, 0));
    time(c, "atomic/update", Atomic::new(0_i64), |atomic| atomic.update(|old| old + 1));
    time(c, "counter/sum", Counter::new(), Counter::sum);

    const BYTES: [u8; 32] = [7; 32];
    let filled = || {
        let value = AtomicBytes::new();
        value.store(&BYTES).unwrap();
        value
    };
    time(c, "value/load", filled(), |value| value.load(black_box(&mut [0; BYTES.len()])));
    time(c, "value/store", filled(), |value| value.store(&BYTES));
    time(c, "value/cas", filled(), |value| value.cas(Some(&BYTES), &BYTES));
}

fn main() {
    // A mutex skips its atomic instruction in a process that has only ever had one thread.
    std::thread::spawn(std::thread::park);
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(400))
        .nresamples(2_000)
        .configure_from_args();
    for group in [cost_of_an_add, locks, waits, atomics] {
        group(&mut criterion);
    }
    criterion.final_summary();
}
