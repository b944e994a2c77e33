//! How a waiter keeps its place while it is outside the lock's own queue.
//!
//! The main thread leaves that queue to run signal handlers, and a greenlet never joins it. Such a
//! waiter makes a *claim*, and newcomers and later claimants give way while it stands. A claim is
//! only about who goes first: exclusion never depends on it.
//!
//! | the claimant is | its own thread gives way | other threads give way |
//! | --- | --- | --- |
//! | waiting, for the lock or the GIL | | yes |
//! | running signal handlers | no: a handler may take the lock | for [`LAPSE`] |
//! | a greenlet that is switched out | yes, which lets it run | for [`LAPSE`] |

use std::cell::UnsafeCell;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rlock_core::event::Event;
use rlock_core::{Deadline, ForkLock, sys};

use super::{SLICE, at_most};
use crate::deadline::time_left;

/// A claimant that is away for longer may be waiting for those who give way to it. This outlasts a
/// greenlet's pause, and a handler's wait for the GIL among a few dozen busy threads.
const LAPSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Waiting,
    InHandlers,
    SwitchedOut,
}

struct Claimant {
    thread: u32,
    state: State,
    since: Instant,
}

impl Claimant {
    fn goes_first(&self) -> bool {
        match self.state {
            State::Waiting => true,
            state if self.thread == sys::thread_id() => state == State::SwitchedOut,
            _ => self.since.elapsed() < LAPSE,
        }
    }
}

/// The address of the [`Claims`], and a number for the claim.
type Key = (usize, u64);

/// Claims are rare, so one table serves every lock.
struct Table(ForkLock, UnsafeCell<BTreeMap<Key, Claimant>>);

// SAFETY: the map is only used under the lock.
unsafe impl Sync for Table {}

static TABLE: Table = Table(ForkLock::new(), UnsafeCell::new(BTreeMap::new()));

fn with_table<T>(operation: impl FnOnce(&mut BTreeMap<Key, Claimant>) -> T) -> T {
    let guard = TABLE.0.lock();
    // SAFETY: under the lock. The child of a `fork` leaks its copy, which may be half written.
    unsafe {
        if guard.inherited {
            TABLE.1.get().write(BTreeMap::new());
        }
        operation(&mut *TABLE.1.get())
    }
}

/// The claims on one lock. The event is set while there is none, pulses when one of several ends,
/// and changes under the table's lock.
pub struct Claims(Event);

impl Default for Claims {
    fn default() -> Self {
        let claims = Self(Event::new());
        claims.0.set();
        claims
    }
}

impl Claims {
    /// Whether the caller should give way.
    #[inline]
    pub fn stand(&self) -> bool {
        !self.0.is_set() && self.look()
    }

    #[cold]
    fn look(&self) -> bool {
        with_table(|table| {
            // Those of a parent process are gone.
            if !self.any_in(table) {
                self.0.set();
            }
            table.range(self.keys()).any(|(_, claimant)| claimant.goes_first())
        })
    }

    /// Sleeps while `are_in_the_way`, which is asked again whenever a claim ends. Returns false if
    /// the deadline passed first.
    pub fn wait_while(
        &self,
        are_in_the_way: impl Fn() -> bool,
        deadline: Option<Deadline>,
    ) -> bool {
        while let Some(watch) = self.0.watch().filter(|_| are_in_the_way()) {
            if deadline.is_some_and(|end| time_left(end).is_zero()) {
                return false;
            }
            // A claim that lapses wakes nobody.
            self.0.wait_since(watch, at_most(SLICE, deadline));
        }
        true
    }

    pub fn make(&self) -> Claim<'_> {
        // Relaxed: only has to be unique.
        static NUMBERS: AtomicU64 = AtomicU64::new(0);
        let claim = Claim { claims: self, key: (self.address(), NUMBERS.fetch_add(1, Relaxed)) };
        claim.renew(State::Waiting);
        claim
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn keys(&self) -> RangeInclusive<Key> {
        (self.address(), 0)..=(self.address(), u64::MAX)
    }

    fn any_in(&self, table: &BTreeMap<Key, Claimant>) -> bool {
        table.range(self.keys()).next().is_some()
    }
}

/// One waiter's claim, until it is dropped.
pub struct Claim<'a> {
    claims: &'a Claims,
    key: Key,
}

impl Claim<'_> {
    /// Whether an earlier claim goes first.
    pub fn is_behind(&self) -> bool {
        let earlier = *self.claims.keys().start()..self.key;
        with_table(|table| table.range(earlier).any(|(_, claimant)| claimant.goes_first()))
    }

    pub fn renew(&self, state: State) {
        let claimant = Claimant { thread: sys::thread_id(), state, since: Instant::now() };
        with_table(|table| {
            table.insert(self.key, claimant);
            self.claims.0.clear();
        });
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        with_table(|table| {
            table.remove(&self.key);
            if self.claims.any_in(table) { self.claims.0.pulse() } else { self.claims.0.set() }
        });
    }
}
