//! The wait for a lock or a permit.
//!
//! A thread waits in the core's lock, which is the quickest way. But no signal ends that wait, and a
//! thread that leaves it loses its turn. So after [`STARVATION`] a thread moves to the [`Queue`], where it
//! reserves the lock. Whoever finds the lock reserved starts in the queue,
//! and so does a greenlet, which must not block its thread.

use std::time::{Duration, Instant};

use pyo3::prelude::*;
use rlock_core::Deadline;

use super::queue::STARVATION;
use super::{Goal, Place, Queue, Role, yield_poll};
use super::{at_most, block_parked, can_be_interrupted, has_passed, wait_in_queue};
use crate::greenlets;
use crate::timeout::Timeout;

/// A lock or a semaphore. Its queue decides only who goes first: exclusion is the core's.
pub trait Contended: Sync + Sized {
    /// `None` if a waiter parks until [`Queue::wake_first`]. Otherwise the first waiter stays in
    /// [`Self::take_until`], for this long between two looks for signals.
    const WAITS_IN_CORE: Option<Duration> = None;

    fn queue(&self) -> &Queue;
    /// A hint.
    fn looks_free(&self) -> bool;
    /// Takes a free lock, whoever waits for it.
    fn try_take(&self) -> bool;
    /// The core's own wait. It may give up early.
    fn take_until(&self, deadline: Option<Deadline>) -> bool;

    #[inline]
    fn role(&self) -> Role {
        Role::Exclusive
    }

    /// [`Self::try_take`], unless a waiter in the core has reserved the lock.
    #[inline]
    fn try_barge(&self) -> bool {
        self.try_take()
    }

    /// Whether the caller can have it without keeping a waiter out.
    fn has_room(&self) -> bool {
        false
    }

    /// Whether a newcomer must leave the lock to a waiter in the queue.
    #[inline]
    fn is_reserved(&self) -> bool {
        self.queue().is_reserved_against(self.role()) && !self.has_room()
    }

    /// A call's first attempt. One that cannot wait ignores starving waiters.
    #[inline]
    fn try_acquire(&self, may_wait: bool) -> bool {
        if may_wait {
            !self.is_reserved() && self.try_barge()
        } else {
            !(self.role().is_strict() && self.is_reserved()) && self.try_take()
        }
    }
}

struct Take<'a, L>(&'a L);

impl<L: Contended> Take<'_, L> {
    fn has_turn(&self, place: &Place<'_>) -> bool {
        self.0.has_room() || !place.is_behind_reservation()
    }
}

impl<L: Contended> Goal for Take<'_, L> {
    fn looks_reachable(&self, place: &Place<'_>) -> bool {
        self.0.looks_free() && self.has_turn(place)
    }

    fn try_reach(&self, place: &Place<'_>) -> bool {
        self.has_turn(place) && self.0.try_take()
    }

    fn block(&self, place: &Place<'_>, end: Option<Deadline>) -> bool {
        match L::WAITS_IN_CORE {
            None => block_parked(self, place, end),
            Some(period) if self.has_turn(place) => self.0.take_until(at_most(period, end)),
            Some(_) => place.park_thread(end) && self.try_reach(place),
        }
    }
}

/// Often the holder only lacks the GIL. A waiter that took the lock without the GIL would hold it
/// while it waited for the GIL in turn, and from then on every acquire would switch threads. So this
/// first polls for a release, to take the lock with the GIL in hand.
fn wait_in_core(py: Python<'_>, lock: &impl Contended, end: Option<Deadline>) -> bool {
    let came_free = || cfg!(not(Py_GIL_DISABLED)) && yield_poll::or_nap(|| lock.looks_free());
    let take = || !lock.is_reserved() && lock.take_until(end);
    py.detach(|| (!came_free()).then(take))
        .unwrap_or_else(|| lock.try_acquire(true) || py.detach(take))
}

fn wait<L: Contended>(
    py: Python<'_>,
    lock: &L,
    deadline: Option<Deadline>,
    is_interruptible: bool,
) -> PyResult<bool> {
    let (start, role) = (Instant::now(), lock.role());
    let join = || lock.queue().join(py, role, start.elapsed());
    // Readers must see a preferred writer from the start.
    let early_place = (role == Role::PreferredWriter).then(join).transpose()?;
    if greenlets::is_on(py) {
        // The hub cannot wait, so no reservation may keep it from a free lock.
        if lock.looks_free() && greenlets::is_hub(py) && lock.try_take() {
            return Ok(true);
        }
    } else if role != Role::Fifo && !lock.is_reserved() {
        // The queue's waiters would starve one that stayed in the core, unless they wait there too.
        let stays = L::WAITS_IN_CORE.is_some() && !(is_interruptible && can_be_interrupted());
        let end = if stays { deadline } else { at_most(STARVATION, deadline) };
        if wait_in_core(py, lock, end) {
            return Ok(true);
        }
        if end == deadline && has_passed(deadline) {
            return Ok(false);
        }
    }
    let place = early_place.map_or_else(join, Ok)?;
    let is_taken = wait_in_queue(py, &place, &Take(lock), deadline, is_interruptible)?;
    if is_taken {
        lock.queue().start_turn();
    }
    Ok(is_taken)
}

/// What follows a failed [`Contended::try_acquire`].
#[cold]
pub fn acquire(py: Python<'_>, lock: &impl Contended, timeout: Timeout) -> PyResult<bool> {
    if timeout == Timeout::NOW {
        return greenlets::fail_at_once(py);
    }
    wait(py, lock, timeout.deadline(), true)
}

/// As [`acquire`], for a condition's waiter, which must hold the lock even to raise.
///
/// An error is the first that was thrown into a waiting greenlet. The lock is held then too.
#[cold]
pub fn acquire_uninterruptibly(py: Python<'_>, lock: &impl Contended) -> PyResult<()> {
    let mut outcome = Ok(());
    while let Err(error) = wait(py, lock, None, false) {
        outcome = outcome.and(Err(error));
        // The error may come again at each attempt to wait, as a `RecursionError` does.
        if lock.try_take() {
            break;
        }
    }
    outcome
}
