//! An object's waiters, in order of arrival.
//!
//! A release unparks the first waiter, which then tries for the lock like any other thread. Each
//! waiter unparks the next as it leaves, so no wake is lost. Running threads may barge until a waiter
//! has waited for [`STARVATION`]. That waiter then *reserves* the lock: later ones leave it alone.
//! After each waiter that is served, running threads may barge again for a [`TURN`].
//!
//! A waiter that cannot try for the lock at present is *absent*. It keeps its place, but it may be
//! waiting for those behind it, so its reservation lapses:
//!
//! | the waiter is | it holds back its own thread | it holds back other threads |
//! | --- | --- | --- |
//! | parked, or waiting for the GIL | | yes |
//! | running signal handlers | no: a handler may take the lock | for [`LAPSE`] |
//! | a greenlet that is switched out | yes, which lets it run | for [`LAPSE`] |

use std::cell::UnsafeCell;
use std::collections::VecDeque;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, fence};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use rlock_core::{Deadline, ForkLock, sys};

use super::parker::Parker;
use super::{POLL_PERIOD, at_most, yield_poll};
use crate::timeout::time_left;

/// Several of the GIL's switch intervals, so that a wait for the GIL alone seldom counts.
pub const STARVATION: Duration = Duration::from_millis(20);
/// In [`sys::ticks`], about a millisecond. Without it, a queue that takes [`STARVATION`] to go round
/// would always be reserved, and every acquire would wait for a switch of threads.
const TURN: u64 = 1_000_000;
/// This outlasts a greenlet's poll, and a handler's wait for the GIL among a few dozen busy threads.
const LAPSE: Duration = Duration::from_millis(200);

/// A thread's first greenlet in a queue polls after this part of the time for which the queue has not
/// moved, within the two bounds.
const GREENLET_POLL_DIVISOR: u32 = 8;
const SHORTEST_GREENLET_POLL: Duration = Duration::from_millis(1);
const LONGEST_GREENLET_POLL: Duration = Duration::from_millis(50);
/// The others poll this often, in case an exception cut a wake short.
const BACKSTOP_POLL: Duration = Duration::from_secs(1);

/// What a waiter wants, which decides whom it holds back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A lock or a permit. It reserves once it starves.
    Exclusive,
    /// A ticket lock. It reserves at once.
    Fifo,
    /// As `Exclusive`, but it is woken beside the first writer, whom it may pass.
    Reader,
    /// As `Exclusive`, and it holds back every `ReaderBehindWriters` at once.
    PreferredWriter,
    /// It never reserves.
    ReaderBehindWriters,
    /// A notification, or an event. Nobody competes for it.
    Listener,
}

impl Role {
    /// Whether the order binds even a call that cannot wait.
    #[inline]
    pub fn is_strict(self) -> bool {
        matches!(self, Self::Fifo | Self::ReaderBehindWriters)
    }

    fn reads(self) -> bool {
        matches!(self, Self::Reader | Self::ReaderBehindWriters)
    }
}

/// It is on the heap, since a greenlet's stack is overwritten while it is switched out.
struct Waiter {
    parker: Parker,
    role: Role,
    since: Instant,
    /// Set under the queue's lock. Release and acquire: the waiter sees the notifier's writes.
    is_notified: AtomicBool,
}

struct Entry {
    waiter: Arc<Waiter>,
    thread: u32,
    /// A greenlet is always absent, since its last poll.
    absent_since: Option<Instant>,
}

impl Entry {
    fn is_own_greenlet(&self) -> bool {
        self.waiter.parker.is_greenlet() && self.thread == sys::thread_id()
    }

    /// Whether an unpark by this thread would make it look.
    fn can_be_woken(&self) -> bool {
        self.absent_since.is_none() || self.is_own_greenlet()
    }

    /// Whether it holds back a caller with this `role`, who may be `ahead` of it, and who lets the
    /// thread's greenlets run if `switches`.
    fn holds_back(&self, role: Role, is_caller_ahead: bool, switches: bool) -> bool {
        let reserves = match (self.waiter.role, role) {
            (Role::PreferredWriter, Role::ReaderBehindWriters) => true,
            (Role::ReaderBehindWriters, _) => false,
            (Role::Fifo, _) => !is_caller_ahead,
            _ => !is_caller_ahead && self.waiter.since.elapsed() >= STARVATION,
        };
        reserves
            && self.absent_since.is_none_or(|since| match self.thread == sys::thread_id() {
                true => switches && self.waiter.parker.is_greenlet(),
                false => since.elapsed() < LAPSE,
            })
    }
}

type Entries = VecDeque<Entry>;

#[derive(Default)]
pub struct Queue {
    /// No Python code runs under it.
    lock: ForkLock,
    /// Relaxed throughout: the GIL orders a join and a release, and without the GIL two fences do.
    len: AtomicU32,
    /// When a waiter last got the lock. Relaxed throughout: a hint.
    served_at: AtomicU64,
    /// It owns memory only while it has waiters, and they keep the object alive.
    entries: UnsafeCell<ManuallyDrop<Entries>>,
}

// SAFETY: the entries are only used under the lock.
unsafe impl Sync for Queue {}

impl Queue {
    fn with<T>(&self, operation: impl FnOnce(&mut Entries) -> T) -> T {
        let guard = self.lock.lock();
        // SAFETY: under the lock. The child of a `fork` leaks its copy, which may be half written.
        let entries = unsafe {
            if guard.inherited {
                self.entries.get().write(ManuallyDrop::default());
            }
            &mut **self.entries.get()
        };
        let result = operation(entries);
        self.len.store(entries.len() as u32, Relaxed);
        if entries.is_empty() {
            *entries = Entries::new();
        }
        result
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len.load(Relaxed) == 0
    }

    /// For a caller that has just released. If it is false, any later waiter will see the release.
    #[inline]
    fn has_waiters_to_wake(&self) -> bool {
        if cfg!(Py_GIL_DISABLED) {
            // SeqCst: pairs with `Place::enter_if`.
            fence(SeqCst);
        }
        !self.is_empty()
    }

    /// How many waiters have not been notified.
    pub fn waiting(&self) -> usize {
        let is_waiting = |entry: &&Entry| !entry.waiter.is_notified.load(Acquire);
        if self.is_empty() { 0 } else { self.with(|all| all.iter().filter(is_waiting).count()) }
    }

    /// Whether a waiter holds back a newcomer with this `role`.
    #[inline]
    pub fn is_reserved_against(&self, role: Role) -> bool {
        !self.is_empty() && self.has_reservation(role)
    }

    #[cold]
    fn has_reservation(&self, role: Role) -> bool {
        let is_in_turn = sys::ticks().wrapping_sub(self.served_at.load(Relaxed)) < TURN;
        (role.is_strict() || !is_in_turn)
            && self.with(|entries| entries.iter().any(|entry| entry.holds_back(role, false, true)))
    }

    /// A waiter has got the lock, and is running again.
    pub(super) fn start_turn(&self) {
        self.served_at.store(sys::ticks(), Relaxed);
    }

    /// Adds the caller, who has `waited` already. It may run Python code.
    pub fn join(&self, py: Python<'_>, role: Role, waited: Duration) -> PyResult<Place<'_>> {
        let place = self.new_place(py, role, waited)?;
        place.enter_if(|_| true);
        Ok(place)
    }

    /// Adds the caller as a listener if `should_wait`, which runs under the queue's lock. It may run
    /// Python code.
    pub fn listen_if(
        &self,
        py: Python<'_>,
        should_wait: impl FnOnce() -> bool,
    ) -> PyResult<Option<Place<'_>>> {
        let place = self.new_place(py, Role::Listener, Duration::ZERO)?;
        let has_entered = place.enter_if(|entries| {
            if !should_wait() {
                return false;
            }
            // A signal handler may wait inside this thread's earlier wait. That one cannot go on
            // before the handler does, so it counts as notified, and leaves the next wake to others.
            let is_outer =
                |it: &&Entry| it.thread == sys::thread_id() && !it.waiter.parker.is_greenlet();
            for outer in entries.iter().filter(is_outer) {
                outer.waiter.is_notified.store(true, Release);
            }
            true
        });
        Ok(has_entered.then_some(place))
    }

    fn new_place(&self, py: Python<'_>, role: Role, waited: Duration) -> PyResult<Place<'_>> {
        let (parker, since) = (Parker::new(py)?, Instant::now() - waited);
        let waiter = Arc::new(Waiter { parker, role, since, is_notified: AtomicBool::new(false) });
        let (process, has_parked, progress) = Default::default();
        Ok(Place { queue: self, waiter, process, has_parked, progress })
    }

    /// For a fast call, which cannot wake a greenlet: runs `release` only if nobody waits.
    #[inline]
    pub fn if_empty<T>(&self, release: impl FnOnce() -> Option<T>) -> Option<T> {
        let outcome = self.is_empty().then(release)?;
        if cfg!(Py_GIL_DISABLED) && self.has_waiters_to_wake() {
            // They have just joined, so they belong to other threads.
            _ = self.unpark(None, |_| true);
        }
        outcome
    }

    /// Follows each release of a lock or a permit. It may run Python code.
    #[inline]
    pub fn wake_first(&self, py: Python<'_>) -> PyResult<()> {
        if self.has_waiters_to_wake() { self.unpark_first(Some(py), None) } else { Ok(()) }
    }

    /// Has every waiter look again. It may run Python code.
    #[inline]
    pub fn wake_all(&self, py: Python<'_>) -> PyResult<()> {
        if self.has_waiters_to_wake() { self.unpark(Some(py), |_| true) } else { Ok(()) }
    }

    /// [`Self::notify_listeners`], for a caller who holds a lock under which listeners join.
    #[inline]
    pub fn notify(&self, py: Python<'_>, count: usize) -> PyResult<()> {
        if self.is_empty() { Ok(()) } else { self.notify_listeners(py, count).map(drop) }
    }

    /// Notifies the first `count` waiters that have not been, and returns how many it found. It always
    /// takes the queue's lock, and may run Python code.
    pub fn notify_listeners(&self, py: Python<'_>, count: usize) -> PyResult<usize> {
        let mut found = 0;
        self.unpark(Some(py), |entry| {
            let is_chosen = found < count && !entry.waiter.is_notified.swap(true, Release);
            found += usize::from(is_chosen);
            is_chosen
        })?;
        Ok(found)
    }

    /// Unparks the first reader, and the first waiter of any other role.
    #[cold]
    fn unpark_first(&self, py: Option<Python<'_>>, except: Option<&Arc<Waiter>>) -> PyResult<()> {
        let mut found = [false; 2];
        self.unpark(py, |entry| {
            entry.can_be_woken()
                && except.is_none_or(|waiter| !Arc::ptr_eq(waiter, &entry.waiter))
                && !std::mem::replace(&mut found[usize::from(entry.waiter.role.reads())], true)
        })
    }

    /// Without `py` it wakes only threads, and cannot fail.
    #[cold]
    fn unpark(
        &self,
        py: Option<Python<'_>>,
        mut choose: impl FnMut(&Entry) -> bool,
    ) -> PyResult<()> {
        let chosen = self.with(|entries| {
            let chosen = entries.iter().filter(|entry| choose(entry));
            let wakes = |entry: &&Entry| {
                !entry.waiter.parker.is_greenlet() || py.is_some() && entry.is_own_greenlet()
            };
            Vec::from_iter(chosen.filter(wakes).map(|entry| entry.waiter.clone()))
        });
        // An error must not leave the rest asleep.
        chosen.iter().map(|waiter| waiter.parker.unpark(py)).reduce(Result::and).unwrap_or(Ok(()))
    }
}

/// How many were ahead of a greenlet at its last poll, and how long it had waited when that changed.
/// Relaxed throughout: only that greenlet uses it.
#[derive(Default)]
struct Progress {
    ahead: AtomicUsize,
    since_millis: AtomicU32,
}

/// One waiter's place in a queue, until it is dropped.
pub struct Place<'a> {
    queue: &'a Queue,
    waiter: Arc<Waiter>,
    /// The stamp of the process in which it joined. Relaxed, as is `has_parked`: only the waiter's.
    process: AtomicU32,
    has_parked: AtomicBool,
    progress: Progress,
}

impl Place<'_> {
    /// Returns the result of `is_wanted`, which runs under the queue's lock.
    fn enter_if(&self, is_wanted: impl FnOnce(&Entries) -> bool) -> bool {
        let (waiter, thread) = (self.waiter.clone(), sys::thread_id());
        let absent_since = self.is_greenlet().then(Instant::now);
        let entry = Entry { waiter, thread, absent_since };
        let entered =
            self.queue.with(|entries| is_wanted(entries).then(|| entries.push_back(entry)));
        self.process.store(sys::process_stamp(), Relaxed);
        if cfg!(Py_GIL_DISABLED) {
            // SeqCst: either a releaser sees this waiter, or this waiter sees the release.
            fence(SeqCst);
        }
        entered.is_some()
    }

    fn index_in(&self, entries: &Entries) -> Option<usize> {
        entries.iter().position(|entry| Arc::ptr_eq(&entry.waiter, &self.waiter))
    }

    fn set_absent(&self, absent_since: Option<Instant>) {
        self.queue.with(|entries| {
            if let Some(index) = self.index_in(entries) {
                entries[index].absent_since = absent_since;
            }
        });
    }

    fn competes(&self) -> bool {
        self.waiter.role != Role::Listener
    }

    pub(super) fn is_greenlet(&self) -> bool {
        self.waiter.parker.is_greenlet()
    }

    pub(super) fn waited(&self) -> Duration {
        self.waiter.since.elapsed()
    }

    /// Comes before each attempt.
    pub(super) fn refresh(&self) {
        if self.has_crossed_fork() {
            // A notification may have come before this waiter was back in the queue.
            self.waiter.is_notified.store(true, Release);
            self.enter_if(|_| true);
        } else if self.is_greenlet() {
            self.set_absent(Some(Instant::now()));
        }
    }

    /// A child's queues start empty, but a signal handler or another greenlet may fork during a wait.
    fn has_crossed_fork(&self) -> bool {
        self.process.load(Relaxed) != sys::process_stamp()
    }

    pub fn is_notified(&self) -> bool {
        self.waiter.is_notified.load(Acquire)
    }

    pub(super) fn is_behind_reservation(&self) -> bool {
        self.queue.with(|entries| {
            let own = self.index_in(entries).unwrap_or(usize::MAX);
            let (role, switches) = (self.waiter.role, self.is_greenlet());
            let mut others = entries.iter().enumerate().filter(|(index, _)| *index != own);
            others.any(|(index, entry)| entry.holds_back(role, own < index, switches))
        })
    }

    /// Runs Python code on a waiting thread, which may take any time.
    pub(super) fn while_absent<T>(&self, work: impl FnOnce() -> T) -> T {
        if !self.competes() {
            return work();
        }
        self.set_absent(Some(Instant::now()));
        // The next waiter must start to poll for the lapse.
        _ = self.queue.unpark_first(None, None);
        let outcome = work();
        self.set_absent(None);
        outcome
    }

    pub(super) fn wake_next(&self, py: Python<'_>) -> PyResult<()> {
        self.queue.unpark_first(Some(py), Some(&self.waiter))
    }

    /// Sleeps until `end` at the latest. A thread does so in `block`, without the GIL, and returns
    /// its result. A greenlet returns false.
    pub(super) fn park(
        &self,
        py: Python<'_>,
        end: Option<Deadline>,
        block: impl FnOnce() -> bool + Send,
    ) -> PyResult<bool> {
        if self.has_crossed_fork() {
            return Ok(false);
        }
        match &self.waiter.parker {
            Parker::Thread(_) => Ok(py.detach(block)),
            Parker::Greenlet(gate) => {
                let left = end.map_or(Duration::MAX, time_left);
                gate.park(py, left.min(self.time_to_next_poll())).map(|()| false)
            }
        }
    }

    /// Returns whether the thread was unparked.
    pub(super) fn park_thread(&self, mut end: Option<Deadline>) -> bool {
        let Parker::Thread(parker) = &self.waiter.parker else { return false };
        let skipped_core = matches!(self.waiter.role, Role::Listener | Role::Fifo);
        if skipped_core && !self.has_parked.swap(true, Relaxed) {
            yield_poll::briefly(|| parker.is_unparked());
        }
        // A reservation that lapses wakes nobody.
        let has_absentee = |all: &mut Entries| all.iter().any(|it| it.absent_since.is_some());
        if self.competes() && self.queue.with(has_absentee) {
            end = at_most(POLL_PERIOD, end);
        }
        parker.park(end)
    }

    fn time_to_next_poll(&self) -> Duration {
        let reads = self.waiter.role.reads();
        let ahead = self.queue.with(|entries| {
            let is_peer = |it: &Entry| it.is_own_greenlet() && it.waiter.role.reads() == reads;
            entries.iter().position(is_peer).filter(|&first| Some(first) == self.index_in(entries))
        });
        let Some(ahead) = ahead else { return BACKSTOP_POLL };
        let now = self.waited().as_millis() as u32;
        if self.progress.ahead.swap(ahead + 1, Relaxed) != ahead + 1 {
            self.progress.since_millis.store(now, Relaxed);
        }
        let stalled = now.wrapping_sub(self.progress.since_millis.load(Relaxed));
        (Duration::from_millis(stalled.into()) / GREENLET_POLL_DIVISOR)
            .clamp(SHORTEST_GREENLET_POLL, LONGEST_GREENLET_POLL)
    }

    /// Leaves the queue after a wait with this `outcome`, and returns whether a notification came
    /// first. A wait that raised passes its notification on.
    pub fn end_listening(self, py: Python<'_>, outcome: PyResult<bool>) -> PyResult<bool> {
        let (queue, waiter) = (self.queue, self.waiter.clone());
        drop(self);
        let is_notified = waiter.is_notified.load(Acquire);
        if is_notified && outcome.is_err() {
            // The exception that is under way matters more than one from the wake.
            _ = queue.notify_listeners(py, 1);
        }
        outcome.map(|_| is_notified)
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.queue.with(|entries| self.index_in(entries).map(|index| entries.remove(index)));
        if self.competes() && !self.queue.is_empty() {
            // This waiter may have used up a wake, or held others back.
            _ = self.queue.unpark_first(None, None);
        }
    }
}
