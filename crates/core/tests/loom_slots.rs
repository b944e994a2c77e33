//! The reader slots of `SlottedRwLock`. Here every reader opens them if it can.

#![cfg(loom)]

mod model;

use model::{FROZEN, Guarded, SOMETIME, for_each_script};
use rlock_core::Preference::{Readers, Writers};
use rlock_core::{Deadline, Preference, SlottedRwLock};

type Shared = Guarded<SlottedRwLock>;

/// A lock whose slots are open, and which the first thread has read-locked `HOLDS` times. Boxed,
/// because it must not move.
struct Open<const HOLDS: usize>(Box<Shared>);

impl<const HOLDS: usize> Default for Open<HOLDS> {
    fn default() -> Self {
        let shared = Box::default();
        read(&shared);
        (0..HOLDS).for_each(|_| hold(&shared));
        Self(shared)
    }
}

/// Explores the threads on an [`Open`] lock, which must end up free after `$writes` or more.
macro_rules! from_open {
    ($holds:literal, $preemptions:literal, [$($thread:expr),*], $writes:literal) => {
        explore::<Open<$holds>>(
            $preemptions,
            &[$(|open| $thread(&open.0)),*],
            |open| free_after::<$writes>(&open.0),
        )
    };
}

/// The first writer asks the readers to drain, or does not.
fn explore<T: Default + 'static>(preemptions: usize, threads: &[fn(&T)], check: fn(&T)) {
    for_each_script(2, || model::explore(preemptions, FROZEN, threads, check));
}

fn hold(shared: &Shared) {
    let lock = &shared.lock;
    // SAFETY: the lock is on the heap.
    assert!(lock.read_fast() || unsafe { lock.read_contended() } || lock.read_slow(None).is_ok());
}

fn unlock(shared: &Shared) {
    // SAFETY: every caller has a hold to release.
    assert!(unsafe { shared.lock.unlock_fast() || shared.lock.unlock(|| ()) });
}

fn finish_reading(shared: &Shared) {
    assert!(shared.count.get() < 4);
    unlock(shared);
}

fn read(shared: &Shared) {
    hold(shared);
    finish_reading(shared);
}

fn read_twice(shared: &Shared) {
    read(shared);
    read(shared);
}

fn write_by(shared: &Shared, preference: Preference, deadline: Option<Deadline>) {
    if shared.lock.write_fast() || shared.lock.write_slow(preference, deadline) {
        shared.bump();
        unlock(shared);
    }
}

fn write(shared: &Shared) {
    write_by(shared, Readers, None);
}

fn write_first(shared: &Shared) {
    write_by(shared, Writers, None);
}

fn try_write(shared: &Shared) {
    if shared.lock.try_write() {
        shared.bump();
        unlock(shared);
    }
}

fn free_after<const AT_LEAST: u32>(shared: &Shared) {
    assert!(shared.count.get() >= AT_LEAST);
    // Opens and closes once more, which would count a claim that was left behind.
    read(shared);
    assert!(shared.lock.try_write());
    unlock(shared);
    read(shared);
    // SAFETY: nobody holds it.
    assert!(!unsafe { shared.lock.unlock(|| ()) });
}

#[test]
fn a_writer_excludes_readers_in_slots() {
    fn write_and_read(shared: &Shared) {
        write(shared);
        read(shared);
    }
    from_open!(0, 2, [read_twice, write], 1);
    from_open!(0, 2, [write, read_twice], 1);
    from_open!(0, 1, [write_and_read, write_and_read], 2);
    from_open!(0, 2, [read_twice, try_write], 0);
}

#[test]
fn two_threads_give_a_new_lock_its_table() {
    explore(3, &[read, read], free_after::<0>);
    explore(1, &[read, read, try_write], free_after::<0>);
}

#[test]
fn a_reader_reads_again_while_a_writer_closes_the_slots() {
    fn nested(shared: &Shared) {
        read(shared);
        finish_reading(shared);
    }
    from_open!(1, 3, [nested, write], 1);
    // loom finds no race between a load and an exchange that follows a load, so try both orders.
    from_open!(1, 2, [write, nested], 1);
}

#[test]
fn readers_that_share_a_slot_exchange_tokens() {
    fn read_and_try(shared: &Shared) {
        read(shared);
        try_write(shared);
    }
    from_open!(1, 2, [finish_reading, read_and_try, read_and_try], 0);
}

#[test]
fn another_thread_releases_a_read_lock() {
    from_open!(1, 3, [write, finish_reading], 1);
    from_open!(2, 1, [finish_reading, finish_reading, write], 1);
}

#[test]
fn the_closer_wakes_a_writer_that_fell_asleep_behind_it() {
    /// Closes the slots, and takes no hold whose release would wake the writer.
    fn ask(shared: &Shared) {
        shared.lock.is_locked();
    }
    from_open!(0, 3, [ask, write], 1);
    from_open!(0, 3, [try_write, write], 1);
    from_open!(1, 1, [finish_reading, try_write, write], 1);
}

#[test]
fn no_writer_sleeps_behind_open_slots() {
    /// Write-locked by the first thread, so that the other finds no reader and takes no turn.
    struct Written(Box<Shared>);

    impl Default for Written {
        fn default() -> Self {
            let Open::<0>(shared) = Open::default();
            assert!(shared.lock.try_write());
            Self(shared)
        }
    }
    let unlock_and_read = |held: &Written| {
        unlock(&held.0);
        read(&held.0);
    };
    explore(3, &[unlock_and_read, |held| write(&held.0)], |held| free_after::<1>(&held.0));
}

#[test]
fn preferred_and_timed_writers_strand_nobody() {
    fn give_up(shared: &Shared) {
        write_by(shared, Writers, SOMETIME);
    }
    from_open!(0, 2, [read_twice, write_first], 1);
    from_open!(0, 2, [read_twice, give_up], 0);
}

#[test]
fn a_new_lock_inherits_no_reader_from_its_address() {
    struct Reborn(Box<Shared>);

    impl Default for Reborn {
        fn default() -> Self {
            let Open::<1>(mut shared) = Open::default();
            *shared = Shared::default();
            Self(shared)
        }
    }
    explore::<Reborn>(3, &[|new| read(&new.0), |new| read(&new.0)], |new| free_after::<0>(&new.0));
}
