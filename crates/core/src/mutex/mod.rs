//! The tuned mutex.

mod gate;

use core::time::Duration;

use crate::spinning::{Attempt, Spinners, tune};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU8, compiler_fence};
use crate::sys::{self, ANY_CHANNEL, EVERYONE, FutexWord, Wait};
use crate::{Clock, Deadline};
use gate::{Gate, Seat};

const LOCKED: u8 = 1;
const INLINE: u8 = 2;
const WAKE: u8 = 4;
const PROMOTE: u8 = 8;
const WANTED: u8 = 16;
const GRANTED: u8 = 32;

/// The one state that the fast path locks. Compiled into C programs: it can never change.
pub const FREE: u8 = INLINE;
/// The one state that the fast path unlocks. Compiled into C programs: it can never change.
pub const HELD: u8 = INLINE | LOCKED;

const FIRST_CHECK: Duration = Duration::from_millis(5);
const LAST_CHECK: Duration = Duration::from_secs(1);

/// A mutex of 8 bytes, for the threads of one process.
#[derive(Debug, Default)]
#[repr(C)]
pub struct RawMutex {
    state: AtomicU8,
    spare: core::sync::atomic::AtomicU8,
    spinners: Spinners,
    gate: Gate,
}

impl FutexWord for RawMutex {
    fn bits(&self) -> u32 {
        // Relaxed: only compared.
        self.bits_with(self.state.load(Relaxed))
    }
}

/// How an heir's turn ended.
enum Turn {
    Won,
    TimedOut,
    Outranked,
}

impl RawMutex {
    sys::zeroed_new! {
        /// An unlocked mutex.
    }

    /// An unlocked mutex whose first `lock` already takes the fast path.
    pub fn primed() -> Self {
        Self { state: AtomicU8::new(FREE), ..Self::default() }
    }

    #[inline]
    pub fn lock(&self) {
        if !self.lock_fast() {
            self.lock_slow(None);
        }
    }

    /// Returns false if the deadline passed first. A free lock is taken whatever the deadline.
    #[inline]
    pub fn lock_until(&self, deadline: Option<Deadline>) -> bool {
        self.lock_fast() || self.lock_slow(deadline)
    }

    /// Fails only if the lock is held.
    #[inline]
    pub fn try_lock(&self) -> bool {
        self.lock_fast() || self.take(false) == Attempt::Won
    }

    /// Any thread may unlock, and unlocking a free mutex does nothing.
    ///
    /// # Safety
    /// The holder must be done with the data that the lock protects.
    #[inline]
    pub unsafe fn unlock(&self) {
        // Relaxed: a stale value only misses a mark, which the heir's time-out covers.
        if self.state.load(Relaxed) == HELD {
            // Release: publishes the critical section.
            self.state.store(FREE, Release);
        } else {
            self.unlock_slow();
        }
    }

    pub fn is_locked(&self) -> bool {
        // Relaxed: a snapshot that guards nothing.
        self.state.load(Relaxed) & LOCKED != 0
    }

    /// One try at the uncontended case. It may fail on a free lock.
    #[inline]
    pub fn lock_fast(&self) -> bool {
        // Relaxed: there is no other thread, and starting one synchronises.
        if sys::single_threaded() && self.state.load(Relaxed) == FREE {
            self.state.store(HELD, Relaxed);
            // A signal handler that tries the lock must find it held.
            compiler_fence(Acquire);
            return true;
        }
        // Acquire: sees the last critical section.
        self.state.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    /// Takes the lock if it is free or, for an heir that `asked`, granted.
    #[inline]
    fn take(&self, asked: bool) -> Attempt {
        let mut outcome = Attempt::Busy;
        // Relaxed: the exchange decides.
        let mut state = self.state.load(Relaxed);
        while state & LOCKED == 0 || (asked && state & GRANTED != 0) {
            let taken = state & !GRANTED | HELD;
            // Acquire: sees the critical section before the release or the grant.
            match self.state.compare_exchange(state, taken, Acquire, Relaxed) {
                Ok(_) => return Attempt::Won,
                Err(now) => (state, outcome) = (now, Attempt::Raced),
            }
        }
        outcome
    }

    #[inline]
    fn poll(&self) -> Attempt {
        let g = tune(6, 0);
        if g != 0 {
            if self.is_locked() {
                return Attempt::Busy;
            }
            sys::relax(g);
            return if self.take(false) == Attempt::Won { Attempt::Won } else { Attempt::Raced };
        }
        self.take(false)
    }

    /// What follows a failed [`Self::lock_fast`].
    #[cold]
    pub fn lock_slow(&self, deadline: Option<Deadline>) -> bool {
        // Relaxed: a hint.
        let state = self.state.load(Relaxed);
        if state == 0 && self.take(false) == Attempt::Won {
            return true;
        }
        let mut losses = 0;
        // A lock that is promised to the heir will not come free.
        if state & (WANTED | GRANTED) == 0 {
            match self.spinners.spin(|| self.poll()) {
                Attempt::Won => return true,
                Attempt::Raced => losses = tune(7, 2),
                Attempt::Busy => {}
            }
        }
        if self.gate.adopt() {
            self.spinners.forget();
        }
        let arrived = sys::now(Clock::Monotonic);
        loop {
            let Some(seat) = self.gate.enter(deadline) else {
                return self.take(false) == Attempt::Won;
            };
            let turn =
                self.compete(seat, if seat == Seat::Found { losses } else { 0 }, arrived, deadline);
            if self.gate.leave() {
                if let Turn::Won = turn {
                    // Leave the wake to our unlock, outside the critical section.
                    // Relaxed: the unlock comes after this, so it cannot miss the mark.
                    self.state.fetch_or(PROMOTE, Relaxed);
                } else {
                    gate::promote(self.gate.address());
                }
            }
            match turn {
                Turn::Won => return true,
                Turn::TimedOut => return false,
                Turn::Outranked => {}
            }
        }
    }

    /// An heir's wait for the lock.
    fn compete(
        &self,
        seat: Seat,
        mut losses: u64,
        arrived: Duration,
        deadline: Option<Deadline>,
    ) -> Turn {
        let seated = if seat == Seat::Found { arrived } else { sys::now(Clock::Monotonic) };
        let due = (arrived + Duration::from_micros(tune(8, 400)))
            .max(seated + Duration::from_micros(tune(9, 200)));
        let (mut asked, mut check) = (false, FIRST_CHECK);
        let mut woken = seat == Seat::Promoted;
        let mut now = seated;
        let turn = loop {
            if self.take(asked) == Attempt::Won {
                return Turn::Won;
            }
            if seat == Seat::Found && self.gate.has_several_heirs() {
                break Turn::Outranked;
            }
            if woken && now < due {
                match self.spinners.spin(|| self.poll()) {
                    Attempt::Won => return Turn::Won,
                    Attempt::Raced => losses += tune(7, 2),
                    Attempt::Busy => losses += 1,
                }
            }
            woken = false;
            if now < due && losses >= tune(7, 2) {
                sys::nap(due - now);
                now = sys::now(Clock::Monotonic);
                continue;
            }
            asked |= now >= due;
            let Some(marked) = self.mark(asked) else { continue };
            sys::relax(tune(10, 500));
            if self.state.load(Relaxed) != marked {
                continue;
            }
            match sys::wait_at_most(self, self.bits_with(marked), check, deadline) {
                Wait::Woken => (woken, check) = (true, FIRST_CHECK),
                Wait::Retry => {
                    check = if self.state.load(Relaxed) == marked {
                        (check * 2).min(LAST_CHECK)
                    } else {
                        FIRST_CHECK
                    }
                }
                Wait::TimedOut => break Turn::TimedOut,
            }
            now = sys::now(Clock::Monotonic);
        };
        if asked {
            // Relaxed: after this no grant can come, and `take` sees one that came before.
            self.state.fetch_and(!WANTED, Relaxed);
        }
        if self.take(asked) == Attempt::Won { Turn::Won } else { turn }
    }

    /// Asks the holder for a wake, and for the lock itself if `want`. Returns the marked state,
    /// or `None` if the lock can be taken.
    fn mark(&self, want: bool) -> Option<u8> {
        let marks = if want { WAKE | WANTED } else { WAKE };
        let add = |state| {
            (state & LOCKED != 0 && !(want && state & GRANTED != 0)).then_some(state | marks)
        };
        // Relaxed: the marks publish nothing.
        self.state.fetch_update(Relaxed, Relaxed, add).ok().map(|state| state | marks)
    }

    #[cold]
    fn unlock_slow(&self) {
        let (heirs, gate) = (self.address(), self.gate.address());
        let release = |state| match state {
            _ if state & LOCKED == 0 || state & GRANTED != 0 => None,
            _ if state & WANTED != 0 && self.gate.is_live() => Some(HELD | GRANTED),
            _ => Some(FREE),
        };
        // Release: publishes the critical section. The mutex may be freed from here on.
        let Ok(state) = self.state.fetch_update(Release, Relaxed, release) else { return };
        if state & WAKE != 0 {
            sys::wake(heirs, EVERYONE, ANY_CHANNEL);
        }
        if state & PROMOTE != 0 {
            gate::promote(gate);
        }
    }

    /// The futex word, if its first byte were `state`.
    fn bits_with(&self, state: u8) -> u32 {
        let [count, credit] = self.spinners.bytes();
        // Relaxed: only compared.
        u32::from_le_bytes([state, self.spare.load(Relaxed), count, credit])
    }
}
