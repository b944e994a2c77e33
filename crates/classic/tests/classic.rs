//! Every lock of the catalogue on real threads. A new entry is tested with no change here.
#![cfg(not(loom))]

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Barrier, mpsc};
use std::time::{Duration, Instant};
use std::{mem, ptr, thread};

use rlock_core::RawTicketLock;
use rlock_core::classic::{ALGORITHMS, Algorithm, AnyLock, Caller, Mutex, Refusal, Tuning};

fn with_timeout(test: impl FnOnce() + Send + 'static) {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        test();
        sender.send(())
    });
    receiver.recv_timeout(Duration::from_secs(300)).expect("it panicked, or is still running");
}

fn together<T: Send>(threads: usize, body: impl Fn() -> T + Sync) -> Vec<T> {
    let start = Barrier::new(threads);
    let body = || {
        start.wait();
        body()
    };
    thread::scope(|scope| {
        let threads = Vec::from_iter((0..threads).map(|_| scope.spawn(body)));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn elsewhere<T: Send>(body: impl Fn() -> T + Sync) -> T {
    together(1, body).remove(0)
}

fn bare(name: &str) -> AnyLock {
    Algorithm::find(name).unwrap().build(Tuning::default())
}

fn guarded(name: &str) -> Mutex<u64> {
    Mutex::new(Algorithm::find(name).unwrap(), Tuning::default(), 0).unwrap()
}

/// Mixes `lock` and `try_lock`, and returns whether two threads were ever inside at once. A sound
/// lock runs for a while, and an unsound one until that has happened.
fn overlaps(algorithm: &Algorithm, threads: usize) -> bool {
    // Relaxed for both: neither may help the lock.
    let (lock, inside, seen) = (bare(algorithm.name), AtomicU32::new(0), AtomicBool::new(false));
    together(threads, || {
        let end = Instant::now() + Duration::from_millis(60);
        let is_over = || if algorithm.sound { Instant::now() > end } else { seen.load(Relaxed) };
        let mut caller = Caller::until(&is_over);
        for round in (0u64..).take_while(|round| *round < 100 || round % 16 != 0 || !is_over()) {
            if round % 5 != 0 || !lock.try_lock().unwrap() {
                lock.lock(&mut caller).unwrap();
            }
            let others = inside.fetch_add(1, Relaxed);
            // A holder that stalls sends waiters down their slow paths, and makes `go` starve.
            if round % 4096 == 99 {
                thread::sleep(Duration::from_micros(1100));
            }
            if inside.fetch_sub(1, Relaxed) != 1 || others != 0 {
                seen.store(true, Relaxed);
            }
            // SAFETY: locked above.
            unsafe { lock.unlock(&mut caller) };
        }
    });
    seen.into_inner()
}

#[test]
fn sound_locks_exclude_and_unsound_ones_are_caught() {
    with_timeout(|| {
        for algorithm in ALGORITHMS {
            for threads in [2, algorithm.max_threads.unwrap_or(8)] {
                assert_eq!(overlaps(algorithm, threads), !algorithm.sound, "{}", algorithm.name);
            }
        }
    });
}

#[test]
fn try_lock_fails_only_while_the_lock_is_held() {
    with_timeout(|| {
        for algorithm in ALGORITHMS {
            let lock = bare(algorithm.name);
            assert_eq!(lock.try_lock(), Ok(true), "{}", algorithm.name);
            assert_eq!(lock.try_lock(), Ok(false), "{}", algorithm.name);
            assert_eq!(elsewhere(|| lock.try_lock()), Ok(false), "{}", algorithm.name);
            // SAFETY: locked above.
            unsafe { lock.unlock(&mut Caller::default()) };
            assert_eq!(lock.try_lock(), Ok(true), "{}", algorithm.name);
        }
    });
}

#[test]
fn names_are_unique_and_only_sound_locks_get_a_guard() {
    for algorithm in ALGORITHMS {
        assert!(ptr::eq(Algorithm::find(algorithm.name).unwrap(), algorithm));
        assert_eq!(Mutex::new(algorithm, Tuning::default(), ()).is_some(), algorithm.sound);
        assert_eq!(algorithm.summary.starts_with("UNSOUND"), !algorithm.sound);
    }
}

#[test]
fn two_thread_locks_refuse_a_third_thread_and_their_own_holder() {
    with_timeout(|| {
        for name in ["dekker", "peterson"] {
            let mutex = guarded(name);
            elsewhere(|| *mutex.lock().unwrap() += 1);
            let guard = mutex.lock().unwrap();
            assert_eq!(mutex.lock().err(), Some(Refusal::AlreadyHeld));
            drop(guard);
            assert_eq!(elsewhere(|| mutex.lock().err()), Some(Refusal::ThirdThread));
            assert_eq!(elsewhere(|| mutex.try_lock().err()), Some(Refusal::ThirdThread));
            assert_eq!(*mutex.lock().unwrap(), 1);
        }
    });
}

#[test]
fn without_contention_only_futex_naive_calls_the_futex() {
    for algorithm in ALGORITHMS.iter().filter(|algorithm| algorithm.counts_futex_calls) {
        let (lock, mut caller) = (bare(algorithm.name), Caller::default());
        for _ in 0..10 {
            lock.lock(&mut caller).unwrap();
            // SAFETY: locked above.
            unsafe { lock.unlock(&mut caller) };
        }
        assert_eq!(caller.futex_calls(), if algorithm.name == "futex-naive" { 10 } else { 0 });
    }
}

#[test]
fn sigmask_holds_a_signal_back_until_unlock() {
    static HANDLED: AtomicU32 = AtomicU32::new(0);
    extern "C" fn handle(_: libc::c_int) {
        // Relaxed: read by the same thread.
        HANDLED.fetch_add(1, Relaxed);
    }
    // SAFETY: the handler only touches an atomic, and no other test uses this signal.
    let raise = || unsafe {
        libc::signal(libc::SIGUSR1, handle as *const () as libc::sighandler_t);
        libc::raise(libc::SIGUSR1);
    };
    let mutex = guarded("sigmask");
    let guard = mutex.lock().unwrap();
    raise();
    assert_eq!(HANDLED.load(Relaxed), 0);
    drop(guard);
    assert_eq!(HANDLED.load(Relaxed), 1);

    elsewhere(|| mem::forget(mutex.lock().unwrap()));
    assert!(mutex.try_lock().unwrap().is_none());
    raise();
    assert_eq!(HANDLED.load(Relaxed), 2, "a failed try left signals blocked");
}

#[test]
fn the_production_ticket_lock_serves_in_order_of_arrival() {
    with_timeout(|| {
        // Relaxed for `served`: the lock orders it.
        let (lock, served) = (RawTicketLock::new(), AtomicU32::new(0));
        let drawn = std::sync::Mutex::new(0..);
        let end = Instant::now() + Duration::from_millis(500);
        let out_of_turn = together(8, || {
            let rounds = (0..500_000).take_while(|&round| round < 100 || Instant::now() < end);
            let is_out_of_turn = |_: &u32| {
                let draw = |mut drawn: std::sync::MutexGuard<'_, std::ops::RangeFrom<u32>>| {
                    (lock.take_ticket(), drawn.next())
                };
                let (ticket, place) = draw(drawn.lock().unwrap());
                assert!(lock.await_turn(&ticket, None));
                let turn = served.fetch_add(1, Relaxed);
                // SAFETY: acquired above.
                unsafe { lock.unlock() };
                Some(turn) != place
            };
            rounds.filter(is_out_of_turn).count()
        });
        assert_eq!(out_of_turn, [0; 8]);
    });
}
