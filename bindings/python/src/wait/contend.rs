//! The wait for a lock whose waiters lose their place in its queue when they time out.

use std::sync::OnceLock;

use pyo3::prelude::*;
use rlock_core::Deadline;

use super::claims::{Claim, Claims, State};
use super::courtesy::after_a_moment;
use super::{SLICE, between_slices, in_slices, waits_in_slices};
use crate::green::{self, Line};
use crate::timeout::Timeout;

pub trait Contested: Sync + Sized {
    /// A hint.
    fn looks_free(&self) -> bool;
    /// Called attached. This and [`Self::take_until`] pay no heed to claims.
    fn try_take(&self) -> bool;
    fn take_until(&self, deadline: Option<Deadline>) -> bool;
    /// The claims that a newcomer may have to give way to.
    fn claims(&self) -> &Claims;

    #[inline]
    fn must_give_way(&self) -> bool {
        self.claims().stand()
    }

    /// Whether a waiter that is overdue adds to [`Self::claims`].
    fn may_claim(&self) -> bool {
        true
    }

    /// The claims, for others to give way to, that every waiter adds to from the start.
    fn bar(&self) -> Option<&Claims> {
        None
    }

    /// A newcomer's attempt.
    #[inline]
    fn try_in_turn(&self) -> bool {
        !self.must_give_way() && self.try_take()
    }

    /// The same, but a caller that cannot wait gives way to nobody.
    #[inline]
    fn try_first(&self, may_wait: bool) -> bool {
        if may_wait { self.try_in_turn() } else { self.try_take() }
    }
}

struct Waiter<'a, L> {
    lock: &'a L,
    bar: Option<Claim<'a>>,
    /// Made once it has waited for a slice, if it waits outside the lock's queue.
    overdue: OnceLock<Claim<'a>>,
}

impl<'a, L: Contested> Waiter<'a, L> {
    fn new(lock: &'a L) -> Self {
        Self { lock, bar: lock.bar().map(Claims::make), overdue: OnceLock::new() }
    }

    fn fall_overdue(&self) {
        if self.lock.may_claim() {
            self.overdue.get_or_init(|| self.lock.claims().make());
        }
    }

    fn renew_claims(&self, state: State) {
        self.bar.iter().chain(self.overdue.get()).for_each(|claim| claim.renew(state));
    }

    /// Joins the lock's own queue once no claim is in the way. Call it without the GIL.
    fn queue(&self, deadline: Option<Deadline>) -> bool {
        let are_in_the_way =
            || self.lock.must_give_way() && self.overdue.get().is_none_or(Claim::is_behind);
        self.lock.claims().wait_while(are_in_the_way, deadline) && self.lock.take_until(deadline)
    }

    /// Often the holder only lacks the GIL. A waiter that took the lock while detached would hold
    /// it as it waited for the GIL in turn, and from then on every acquire would switch threads. So
    /// this first watches for a release, to take the lock with the GIL in hand, and only then queues.
    fn take_politely(&self, py: Python<'_>, queue: impl Fn() -> bool + Sync) -> bool {
        let came_free = || cfg!(not(Py_GIL_DISABLED)) && after_a_moment(|| self.lock.looks_free());
        py.detach(|| (!came_free()).then(&queue))
            .unwrap_or_else(|| self.lock.try_in_turn() || py.detach(&queue))
    }

    fn slice_by_slice(&self, py: Python<'_>, deadline: Option<Deadline>) -> PyResult<bool> {
        let mut is_first = true;
        let slice = |end| {
            let queue = || {
                let taken = self.queue(end);
                if !taken && end != deadline {
                    // Already, since the wait for the GIL can be long.
                    self.fall_overdue();
                }
                taken
            };
            if std::mem::take(&mut is_first) {
                self.take_politely(py, queue)
            } else {
                py.detach(queue)
            }
        };
        in_slices(deadline, slice, || {
            self.renew_claims(State::InHandlers);
            between_slices(py).inspect(|()| self.renew_claims(State::Waiting))
        })
    }

    fn as_greenlet(
        &self,
        py: Python<'_>,
        line: Line,
        deadline: Option<Deadline>,
    ) -> PyResult<bool> {
        self.renew_claims(State::SwitchedOut);
        line.wait(py, deadline, |place| {
            if place.waited() >= SLICE {
                self.fall_overdue();
            }
            self.renew_claims(State::SwitchedOut);
            if self.overdue.get().is_none() && self.lock.must_give_way() {
                return Ok(false);
            }
            if self.lock.looks_free() {
                place.wake_next()?;
            }
            Ok(self.lock.try_take())
        })
    }
}

/// What follows a failed [`Contested::try_first`].
#[cold]
pub fn contend(
    py: Python<'_>,
    line: Line,
    lock: &impl Contested,
    timeout: Timeout,
) -> PyResult<bool> {
    if timeout == Timeout::NOW {
        return green::fail_at_once(py);
    }
    let (waiter, deadline) = (Waiter::new(lock), timeout.deadline());
    if green::is_on(py) {
        waiter.as_greenlet(py, line, deadline)
    } else if waits_in_slices() {
        waiter.slice_by_slice(py, deadline)
    } else {
        Ok(waiter.take_politely(py, || waiter.queue(deadline)))
    }
}

/// As [`contend`], but it takes the lock whatever happens, for a caller that must hold it to raise.
///
/// An error is the first that was thrown into a waiting greenlet. The lock is held then too.
pub fn insist(py: Python<'_>, line: Line, lock: &impl Contested) -> PyResult<()> {
    let mut outcome = Ok(());
    let waiter = Waiter::new(lock);
    while green::is_on(py) {
        let Err(error) = waiter.as_greenlet(py, line, None) else { return outcome };
        outcome = outcome.and(Err(error));
        // The hub cannot wait at all, so claims must not keep it out.
        if lock.try_take() {
            return outcome;
        }
    }
    waiter.take_politely(py, || waiter.queue(None));
    outcome
}
