//! The ticket lock, with a way to give up a turn.
//!
//! A waiter keeps its ticket from slice to slice. One that gives up leaves it in a list, and the
//! release that reaches it passes the lock straight on.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use rlock_core::{Mutex, RawTicketLock};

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
#[derive(Default)]
pub struct TicketLock {
    raw: RawTicketLock,
    /// Every release happens under this lock. It is never held across a detach.
    abandoned: Mutex<VecDeque<u32>>,
    /// False until the waiter has seen its turn, which a second release would otherwise skip.
    held: AtomicBool,
}

impl TicketLock {
    #[inline]
    fn note(&self, taken: bool) -> bool {
        if taken {
            // Release: a thread that unlocks for this one sees the ticket being served.
            self.held.store(true, Release);
        }
        taken
    }

    fn draw(&self) -> u32 {
        let mut abandoned = self.abandoned.lock();
        let reused = if abandoned.len() >= MAX_ABANDONED { abandoned.pop_back() } else { None };
        reused.unwrap_or_else(|| self.raw.take_ticket())
    }

    fn abandon(&self, ticket: u32) {
        let mut abandoned = self.abandoned.lock();
        abandoned.push_back(ticket);
        self.skip(&mut abandoned);
    }

    fn skip(&self, abandoned: &mut VecDeque<u32>) {
        while let Some(index) = abandoned.iter().position(|&gone| gone == self.raw.now_serving()) {
            abandoned.remove(index);
            // SAFETY: held, by a ticket that nobody waits on. It guards no Rust data.
            unsafe { self.raw.unlock() };
        }
    }
}

watch::watched!(TicketLock, "TicketLock");

impl Lockable for TicketLock {
    #[inline]
    fn try_lock(&self, _: bool) -> bool {
        self.note(self.raw.try_lock())
    }

    fn wait(&self, py: Python<'_>, timeout: Timeout) -> PyResult<bool> {
        if timeout == Timeout::NOW {
            return green::fail_at_once(py);
        }
        let ticket = self.draw();
        let is_served = || self.raw.now_serving() == ticket;
        let await_turn = |deadline| self.raw.await_turn(ticket, deadline);
        let outcome = wait::block(py, self.line(), timeout, is_served, await_turn);
        if !matches!(outcome, Ok(true)) {
            self.abandon(ticket);
        }
        outcome.map(|taken| self.note(taken))
    }

    #[inline]
    fn unlock(&self) -> bool {
        let mut abandoned = self.abandoned.lock();
        let held = self.is_locked();
        if held {
            // Relaxed: the unlock publishes it.
            self.held.store(false, Relaxed);
            // SAFETY: held, and no other release can come between. It guards no Rust data.
            unsafe { self.raw.unlock() };
            self.skip(&mut abandoned);
        }
        held
    }

    fn is_locked(&self) -> bool {
        // Acquire: pairs with `note`.
        self.held.load(Acquire)
    }
}

lock_methods! {
    #[pymethods]
    impl TicketLock {
        #[new]
        #[pyo3(signature = (*_args, **_kwargs), text_signature = "()")]
        fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
            Self::default()
        }

        fn __init__(&self, py: Python<'_>) {
            watch::made(py, self);
        }

        fn _at_fork_reinit(&self) {
            watch::reset(self);
            while self.note(self.raw.is_locked()) && self.unlock() {}
        }
    }
}
