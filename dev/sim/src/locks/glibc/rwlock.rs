//! The lock alternates between read phases and write phases, and whoever ends one hands the lock to
//! those who wait for the other. Writers first compete to be the one *primary* writer.
//!
//! Preferring writers is `PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP`: readers wait behind a
//! primary writer, which passes the lock straight to the next.

use rlock_core::sys::atomic::AtomicU32;
use rlock_core::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use rlock_core::sys::{self, Cell, EVERYONE};

use crate::locks::{self, sleep, wake};

const WRITE_PHASE: u32 = 1;
const PRIMARY: u32 = 2;
/// Readers sleep on the state itself, behind a primary writer that waits for earlier readers.
const DEFERRING: u32 = 4;
const READER: u32 = 8;

/// Above the count of waiting writers: one of them may become the primary writer.
const OFFERED: u32 = 1 << 31;

/// A copy of one bit of the state, to sleep on while the count of readers changes.
#[derive(Default)]
struct Flag(AtomicU32);

impl Flag {
    const SLEEPERS: u32 = 2;

    /// Sleeps once if the flag is `value`. Returns whether it was.
    fn sleep_if(&self, value: bool) -> bool {
        let (seen, marked) = (self.0.load(Acquire), u32::from(value) | Self::SLEEPERS);
        let matches = seen | Self::SLEEPERS == marked;
        if matches
            && (seen == marked || self.0.compare_exchange(seen, marked, Relaxed, Relaxed).is_ok())
        {
            sleep(&self.0, marked);
        }
        matches
    }

    /// Returns whether a wake is owed.
    fn set(&self, value: bool) -> bool {
        self.0.swap(value.into(), AcqRel) & Self::SLEEPERS != 0
    }
}

#[derive(Default)]
pub struct RwLock {
    state: AtomicU32,
    waiting_writers: AtomicU32,
    is_write_phase: Flag,
    has_primary: Flag,
    /// Every call reads it first.
    writer: Cell<u32>,
    prefers_writers: bool,
}

impl RwLock {
    /// Applies `change` for as long as it has an answer. Returns the state before, if it did.
    fn change(&self, change: impl Fn(u32) -> Option<u32>) -> Option<u32> {
        self.state.fetch_update(AcqRel, Acquire, change).ok()
    }

    fn announce_phase(&self, is_write: bool) {
        if self.is_write_phase.set(is_write) {
            wake(&self.is_write_phase.0, EVERYONE);
        }
    }

    /// The flag lags behind the state, so both must agree.
    fn await_phase(&self, is_write: bool) {
        while (self.state.load(Acquire) & WRITE_PHASE != 0) != is_write {
            self.is_write_phase.sleep_if(!is_write);
        }
        while self.is_write_phase.sleep_if(!is_write) {}
    }

    fn defer_to_writer(&self) {
        let writer_waits = |state| state & (WRITE_PHASE | PRIMARY) == PRIMARY && state >= READER;
        while self.change(|state| writer_waits(state).then_some(state | DEFERRING)).is_some() {
            while let state = self.state.load(Relaxed)
                && state & DEFERRING != 0
            {
                sleep(&self.state, state);
            }
        }
    }

    fn become_primary(&self) {
        let mut has_slept = false;
        if self.state.fetch_or(PRIMARY, Acquire) & PRIMARY != 0 {
            if self.prefers_writers {
                self.waiting_writers.fetch_add(1, Relaxed);
            }
            while !self.succeed_primary() {
                has_slept |= self.has_primary.sleep_if(true);
            }
        }
        // One wake serves all the sleepers, so a woken writer assumes that there are more.
        self.has_primary.0.store(1 | if has_slept { Flag::SLEEPERS } else { 0 }, Relaxed);
    }

    fn succeed_primary(&self) -> bool {
        let took = self.change(|state| (state & PRIMARY == 0).then_some(state | PRIMARY)).is_some();
        if !self.prefers_writers {
            return took;
        }
        let leave = |count: u32| (took || count >= OFFERED).then(|| count % OFFERED - 1);
        self.waiting_writers.fetch_update(Acquire, Relaxed, leave).is_ok()
    }

    fn offer_to_writer(&self) -> bool {
        let offer = |count| (count != 0).then_some(count | OFFERED);
        self.prefers_writers && self.waiting_writers.fetch_update(Release, Relaxed, offer).is_ok()
    }
}

impl locks::RwLock for RwLock {
    fn new(prefers_writers: bool) -> Self {
        Self { prefers_writers, ..Self::default() }
    }

    fn read(&self, section: impl FnOnce()) {
        self.writer.get();
        if self.prefers_writers {
            self.defer_to_writer();
        }
        if self.state.fetch_add(READER, Acquire) & WRITE_PHASE != 0 {
            let is_idle = |state| state & (WRITE_PHASE | PRIMARY) == WRITE_PHASE;
            match self.change(|state| is_idle(state).then(|| state - WRITE_PHASE)) {
                Some(_) => self.announce_phase(false),
                None => self.await_phase(false),
            }
        }

        section();

        self.writer.get();
        let after = |state| match state - READER {
            state if state >= READER || state & PRIMARY == 0 => state,
            _ => PRIMARY | WRITE_PHASE,
        };
        let before = self.change(|state| Some(after(state))).expect("it always applies");
        if after(before) & WRITE_PHASE != 0 {
            self.announce_phase(true);
            if before & DEFERRING != 0 {
                wake(&self.state, EVERYONE);
            }
        }
    }

    fn write(&self, section: impl FnOnce()) {
        self.writer.get();
        self.become_primary();
        match self.change(|state| (state == PRIMARY).then_some(PRIMARY | WRITE_PHASE)) {
            Some(_) => self.announce_phase(true),
            None => self.await_phase(true),
        }
        self.writer.set(sys::thread_id());

        section();

        self.writer.replace(0);
        let owes_wake = self.has_primary.set(false);
        let release = |state| Some(state - PRIMARY - if state >= READER { WRITE_PHASE } else { 0 });
        if !self.offer_to_writer() && self.change(release).is_some_and(|state| state >= READER) {
            self.announce_phase(false);
        }
        if owes_wake {
            wake(&self.has_primary.0, 1);
        }
    }
}
