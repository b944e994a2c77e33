//! The rwlock, whatever the policy first answers: alone, beside glibc, and with a waiter that stops
//! for good.
#![cfg(loom)]
#![allow(clippy::redundant_closure_call)]

mod model;

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use loom::thread::{self, yield_now};
use model::{FROZEN, Guarded, SOMETIME, for_each_script};
use rlock_core::Preference::{Readers, Writers};
use rlock_core::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use rlock_core::sys::atomic::{AtomicU32, AtomicU64};
use rlock_core::sys::{self, ANY_CHANNEL, Access, EVERYONE, FutexWord};
use rlock_core::{Deadline, Preference, RawRwLock};

type Shared = Guarded<RawRwLock>;

fn explore<T: Default + 'static>(preemptions: usize, threads: &[fn(&T)], check: fn(&T)) {
    for_each_script(4, || model::explore(preemptions, FROZEN, threads, check));
}

fn unlock(shared: &Shared) {
    // SAFETY: every caller holds the lock.
    assert!(unsafe { shared.lock.unlock() });
}

fn read_by(shared: &Shared, deadline: Option<Deadline>) {
    if shared.lock.read_until(deadline).is_ok() {
        assert!(shared.count.get() < 4);
        unlock(shared);
    }
}

fn write_by(shared: &Shared, preference: Preference, deadline: Option<Deadline>) {
    if shared.lock.write_until(preference, deadline) {
        shared.bump();
        unlock(shared);
    }
}

fn read(shared: &Shared) {
    read_by(shared, None);
}

fn write(shared: &Shared) {
    write_by(shared, Readers, None);
}

fn write_twice(shared: &Shared) {
    write(shared);
    write(shared);
}

fn write_first(shared: &Shared) {
    write_by(shared, Writers, None);
}

fn free_after<const AT_LEAST: u32>(shared: &Shared) {
    assert!(shared.count.get() >= AT_LEAST);
    assert!(shared.lock.try_write());
    unlock(shared);
    assert!(shared.lock.try_read().is_ok());
}

/// Starts with the lock held by the first thread, so that no preemption is spent on getting there.
struct Held<const WRITING: bool>(Shared);

impl<const WRITING: bool> Default for Held<WRITING> {
    fn default() -> Self {
        let shared = Shared::default();
        assert!(if WRITING { shared.lock.try_write() } else { shared.lock.try_read().is_ok() });
        Self(shared)
    }
}

/// Explores the holder's unlock, followed by `$then`, beside the other threads.
macro_rules! behind {
    ($writing:literal, $preemptions:literal, $then:expr, [$($thread:expr),*], $check:expr) => {
        explore::<Held<$writing>>(
            $preemptions,
            &[|held| { unlock(&held.0); $then(&held.0) }, $(|held| $thread(&held.0)),*],
            |held| $check(&held.0),
        )
    };
}

fn rest(_: &Shared) {}

/// The yield lets all the others queue up first.
fn unlock_late<const WRITING: bool>(held: &Held<WRITING>) {
    yield_now();
    unlock(&held.0);
}

#[test]
fn a_writer_excludes_readers_and_writers() {
    explore(4, &[write_twice, read], free_after::<2>);
    explore(4, &[write_twice, write], free_after::<3>);
}

#[test]
fn a_release_wakes_every_waiter_in_the_end() {
    behind!(true, 2, rest, [write, write], free_after::<2>);
    behind!(true, 2, rest, [read, write], free_after::<1>);
    behind!(true, 2, rest, [read, read], free_after::<0>);
    behind!(false, 2, rest, [write, write], free_after::<2>);
}

#[test]
fn a_holder_may_lock_again_ahead_of_the_waiters() {
    behind!(true, 1, write, [write, read], free_after::<2>);
}

#[test]
fn a_reader_reads_again_while_a_writer_waits() {
    fn nested(shared: &Shared) {
        read(shared);
        shared.lock.read_until(None).unwrap();
        read(shared);
        unlock(shared);
    }
    explore(4, &[nested, write], free_after::<1>);
}

#[test]
fn preferred_writers_strand_no_reader() {
    behind!(false, 2, rest, [write_first, read], free_after::<1>);
    behind!(true, 2, rest, [write_first, read], free_after::<1>);
    behind!(true, 1, write_first, [write_first, read], free_after::<2>);
    behind!(false, 1, read, [write_first, read], free_after::<1>);
    explore::<Held<false>>(
        0,
        &[unlock_late, |it| write_first(&it.0), |it| read(&it.0), |it| write_first(&it.0)],
        |it| free_after::<2>(&it.0),
    );
}

#[test]
fn readers_proceed_when_the_writer_ahead_times_out() {
    // This reader never unlocks, so only the writer's withdrawal can wake the other.
    let hold = |shared: &Shared| shared.lock.read_until(None).unwrap();
    let give_up = |shared: &Shared| write_by(shared, Writers, SOMETIME);
    explore(2, &[hold, give_up, read], |shared| assert!(shared.lock.try_read().is_ok()));
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    behind!(false, 2, rest, [|s| write_by(s, Readers, SOMETIME), write], free_after::<1>);
    behind!(true, 1, write, [|s| read_by(s, SOMETIME), write], free_after::<2>);
}

#[test]
fn try_calls_leave_nobody_asleep() {
    fn try_both(shared: &Shared) {
        if shared.lock.try_read().is_ok() {
            unlock(shared);
        }
        if shared.lock.try_write() {
            shared.bump();
            unlock(shared);
        }
    }
    behind!(true, 2, try_both, [write], free_after::<1>);
    behind!(false, 1, try_both, [write, read], free_after::<1>);
}

#[test]
fn the_last_user_may_free_it_as_soon_as_it_has_unlocked() {
    fn write_and_free(shared: &Shared) {
        write_first(shared);
        let start = std::ptr::from_ref(&shared.lock).addr();
        let lock = start..start + size_of::<RawRwLock>();
        sys::watch(move |at, _| assert!(!lock.contains(&at.0), "used after it was freed"));
    }
    behind!(true, 3, rest, [write_and_free], rest);
    behind!(false, 3, rest, [write_and_free], rest);
}

std::thread_local! {
    /// After how many of its writes and wakes a waiter stops.
    static LAST_STEP: Cell<u32> = const { Cell::new(0) };
}

/// Makes `call`, unless that comes to its last step before it has the lock.
fn stop_on_the_way(shared: &Shared, call: fn(&Shared)) {
    struct Stopped;
    let (waiter, word) = (thread::current().id(), Glibc::of(shared).word.address());
    let (steps, has_lock) = (Cell::new(0), Cell::new(false));
    sys::watch(move |address, access| {
        if access == Access::Read || has_lock.get() || thread::current().id() != waiter {
            return;
        }
        let is_free = |old| address == word && old as u32 & !RWAITING as u32 == 0;
        has_lock.set(matches!(access, Access::Replaced(old) if is_free(old)));
        steps.set(steps.get() + 1);
        if steps.get() == LAST_STEP.get() && !has_lock.get() {
            resume_unwind(Box::new(Stopped));
        }
    });
    match catch_unwind(AssertUnwindSafe(|| call(shared))) {
        Err(failure) if !failure.is::<Stopped>() => resume_unwind(failure),
        _ => {}
    }
}

#[test]
fn a_stopped_waiter_keeps_nobody_from_a_free_lock() {
    fn read_and_write(shared: &Shared) {
        read(shared);
        write(shared);
        // Readers share it again.
        shared.lock.read_until(None).unwrap();
        read(shared);
        unlock(shared);
    }
    for step in 1..=3 {
        LAST_STEP.set(step);
        behind!(true, 2, write, [|s| stop_on_the_way(s, write_first)], read_and_write);
        behind!(false, 2, read, [|s| stop_on_the_way(s, write_first)], read_and_write);
        behind!(true, 2, write, [|s| stop_on_the_way(s, read)], read_and_write);
    }
}

/// Its first write is a mark, after which it neither sleeps nor takes a wake.
#[test]
fn sleepers_pass_a_waiter_that_stopped_before_it_slept() {
    LAST_STEP.set(1);
    fn stop(shared: &Shared) {
        stop_on_the_way(shared, write_first);
    }
    behind!(true, 2, rest, [stop, read], free_after::<0>);
    behind!(false, 2, rest, [stop, read], free_after::<0>);
    behind!(false, 2, rest, [stop, write_first], free_after::<1>);
}

const WRPHASE: u64 = 1;
const WRLOCKED: u64 = 2;
const RWAITING: u64 = 4;
const READER: u64 = 8;
const USED: u32 = 2;

/// The lock as glibc 2.36 sees it, when it prefers readers.
#[repr(C)]
struct Glibc {
    word: AtomicU64,
    phase: AtomicU32,
    writers: AtomicU32,
}

fn readers(word: u64) -> u64 {
    word as u32 as u64 / READER
}

impl Glibc {
    fn of(shared: &Shared) -> &Self {
        // SAFETY: a `RawRwLock` begins with these fields.
        unsafe { &*std::ptr::from_ref(&shared.lock).cast() }
    }

    /// Returns the word before.
    fn update(&self, change: impl Fn(u64) -> u64) -> u64 {
        self.word.fetch_update(AcqRel, Relaxed, |word| Some(change(word))).unwrap()
    }

    fn announce(&self, phase: u32) {
        if self.phase.swap(phase, Relaxed) & USED != 0 {
            sys::wake(self.phase.address(), EVERYONE, ANY_CHANNEL);
        }
    }

    /// Returns whether `futex` had `value`, and otherwise spins once.
    fn sleep(futex: &AtomicU32, value: u32) -> bool {
        let seen = futex.compare_exchange(value, value | USED, Relaxed, Relaxed);
        let sleeps = seen.unwrap_or_else(|seen| seen) & !USED == value;
        if sleeps {
            sys::wait(futex, value | USED, ANY_CHANNEL, None);
        } else {
            yield_now();
        }
        sleeps
    }

    fn await_phase(&self, phase: u32) {
        while Self::sleep(&self.phase, 1 - phase)
            || self.word.load(Acquire) & WRPHASE != u64::from(phase)
        {}
        while Self::sleep(&self.phase, 1 - phase) {}
    }

    fn read(&self) {
        if self.update(|word| word + READER) & WRPHASE == 0 {
            return;
        }
        let is_idle = |word| word & (WRPHASE | WRLOCKED) == WRPHASE;
        let flip = |word| is_idle(word).then_some(word ^ WRPHASE);
        match self.word.fetch_update(Acquire, Relaxed, flip) {
            Ok(_) => self.announce(0),
            Err(_) => self.await_phase(0),
        }
    }

    fn end_read(&self) {
        let old = self.update(|word| match word - READER {
            new if readers(new) != 0 => new,
            new if new & WRLOCKED != 0 => new & !RWAITING | WRPHASE,
            new => new & !RWAITING,
        });
        if readers(old) == 1 && old & WRLOCKED != 0 {
            self.announce(1);
        }
        if readers(old) == 1 && old & RWAITING != 0 {
            sys::wake(self.word.address(), EVERYONE, ANY_CHANNEL);
        }
    }

    fn write(&self) {
        let (mut mark, mut word) = (0, self.update(|word| word | WRLOCKED));
        while word & WRLOCKED != 0 {
            mark |= if Self::sleep(&self.writers, 1) { USED } else { 0 };
            let claim = |word| (word & WRLOCKED == 0).then_some(word | WRLOCKED);
            word = self.word.fetch_update(Acquire, Relaxed, claim).unwrap_or(WRLOCKED);
        }
        self.writers.swap(1 | mark, Relaxed);
        if word & WRPHASE == 0 {
            let is_idle = |word| word & WRPHASE == 0 && readers(word) == 0;
            let flip = |word| is_idle(word).then_some(word | WRPHASE);
            match self.word.fetch_update(Acquire, Relaxed, flip) {
                Ok(_) => _ = self.phase.swap(1, Relaxed),
                Err(_) => self.await_phase(1),
            }
        }
    }

    fn end_write(&self) {
        let has_sleepers = self.writers.swap(0, Relaxed) & USED != 0;
        let leave = |word| Some(word ^ WRLOCKED ^ if readers(word) == 0 { 0 } else { WRPHASE });
        if readers(self.word.fetch_update(Release, Relaxed, leave).unwrap()) != 0 {
            self.announce(0);
        }
        if has_sleepers {
            sys::wake(self.writers.address(), 1, ANY_CHANNEL);
        }
    }
}

fn read_in_glibc(shared: &Shared) {
    Glibc::of(shared).read();
    assert!(shared.count.get() < 4);
    Glibc::of(shared).end_read();
}

fn write_in_glibc(shared: &Shared) {
    Glibc::of(shared).write();
    shared.bump();
    Glibc::of(shared).end_write();
}

#[test]
fn glibcs_calls_wait_for_our_holders() {
    behind!(true, 3, write, [read_in_glibc], free_after::<1>);
    behind!(true, 3, read, [write_in_glibc], free_after::<1>);
    behind!(false, 3, write, [write_in_glibc], free_after::<2>);
    behind!(false, 3, read, [write_in_glibc], free_after::<1>);
}

#[test]
fn our_calls_wait_for_glibcs_holders() {
    explore(3, &[write_in_glibc, write_twice], free_after::<3>);
    explore(3, &[read_in_glibc, write_twice], free_after::<2>);
    fn write_and_read(shared: &Shared) {
        write_in_glibc(shared);
        read_in_glibc(shared);
    }
    explore(3, &[write_and_read, read], free_after::<1>);
}

#[test]
fn glibcs_sleepers_and_ours_wake_each_other() {
    fn write_slowly(shared: &Shared) {
        Glibc::of(shared).write();
        yield_now();
        shared.bump();
        Glibc::of(shared).end_write();
    }
    explore(0, &[write_slowly, write, read], free_after::<2>);
    explore(0, &[write_slowly, read, write_in_glibc], free_after::<2>);
    behind!(false, 1, rest, [read_in_glibc, write], free_after::<1>);
}
