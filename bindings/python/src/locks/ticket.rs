//! The ticket lock, with a way to give up a turn.
//!
//! A waiter keeps its ticket from slice to slice. One that gives up leaves it in a list, and the
//! release that reaches it passes it over at once.

use std::cell::Cell;
use std::collections::VecDeque;

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::{Mutex, RawTicketLock, Ticket};

use super::{Lockable, lock_methods};
use crate::timeout::Timeout;
use crate::{green, wait, watch};

/// With this many abandoned, a newcomer takes over the latest. Otherwise enough time-outs during
/// one hold would use up the ticket numbers.
const MAX_ABANDONED: usize = 4096;

/// A lock that serves waiters strictly in order of arrival, with Lock's interface.
///
/// A waiter that times out or is interrupted gives up its turn. Under contention the order costs
/// a switch of threads for each acquire.
#[pyclass(module = "rlock", frozen, subclass, weakref)]
pub struct TicketLock {
    raw: RawTicketLock,
    /// Every release happens under this lock. It is never held across a detach.
    abandoned: Mutex<VecDeque<Ticket>>,
}

impl TicketLock {
    fn draw(&self) -> Ticket {
        let mut abandoned = self.abandoned.lock();
        let reused = if abandoned.len() >= MAX_ABANDONED { abandoned.pop_back() } else { None };
        reused.unwrap_or_else(|| self.raw.take_ticket())
    }

    fn abandon(&self, ticket: Ticket) {
        let mut abandoned = self.abandoned.lock();
        abandoned.push_back(ticket);
        self.skip(&mut abandoned);
    }

    fn skip(&self, abandoned: &mut VecDeque<Ticket>) {
        while let Some(index) = abandoned.iter().position(|gone| self.raw.give_up(gone)) {
            abandoned.remove(index);
        }
    }
}

watch::watched!(TicketLock, "TicketLock");

impl Lockable for TicketLock {
    #[inline]
    fn try_lock(&self, _: bool) -> bool {
        self.raw.try_lock()
    }

    fn wait(&self, py: Python<'_>, timeout: Timeout) -> PyResult<bool> {
        if timeout == Timeout::NOW {
            return green::fail_at_once(py);
        }
        let (ticket, is_taken) = (self.draw(), Cell::new(false));
        let is_served = || {
            is_taken.set(self.raw.try_turn(&ticket));
            is_taken.get()
        };
        let await_turn = |deadline| self.raw.await_turn(&ticket, deadline);
        let outcome = wait::block(py, self.line(), timeout, is_served, await_turn);
        match outcome {
            Ok(true) => {}
            Err(_) if is_taken.get() => _ = self.unlock(),
            _ => self.abandon(ticket),
        }
        outcome
    }

    #[inline]
    fn unlock(&self) -> bool {
        let mut abandoned = self.abandoned.lock();
        let held = self.is_locked();
        if held {
            self.skip(&mut abandoned);
            // SAFETY: held, and no other release can come between. It guards no Rust data.
            unsafe { self.raw.unlock() };
        }
        held
    }

    fn is_locked(&self) -> bool {
        self.raw.is_locked()
    }
}

lock_methods! {
    #[pymethods]
    impl TicketLock {
        #[new]
        #[pyo3(signature = (*_args, **_kwargs), text_signature = "()")]
        fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
            Self { raw: RawTicketLock::strict(), abandoned: Mutex::default() }
        }

        fn __init__(&self, py: Python<'_>) {
            watch::made(py, self);
        }

        fn _at_fork_reinit(&self) {
            watch::reset(self);
            self.unlock();
        }
    }
}
