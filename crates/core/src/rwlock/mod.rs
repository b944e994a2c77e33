//! The reader-writer lock. It records its holders as glibc does, so each library sees the other's,
//! but its waiters wait in rlock's way.
//!
//! | bytes | field | holds |
//! | --- | --- | --- |
//! | 0 to 7 | `state` | the holders, and the waiters' marks (`state.rs`) |
//! | 8 to 15 | `glibc` | the words on which glibc's waiters sleep (`glibc.rs`) |
//! | 16 to 23 | `hints` | what the policy remembers (`policy.rs`) |
//!
//! **No wake is lost.** A waiter sets a *mark* in the word (`READERS_ASLEEP` or `WRITERS_ASLEEP`),
//! and sleeps on its own half of it. The release that frees the lock clears the marks, and wakes
//! all the readers and one writer. That writer must set the mark again, since other writers may
//! still be asleep.
//!
//! If the lock prefers writers, a writer that parks also adds a *bar*, which keeps new readers out.
//! While there are bars, a release wakes one writer, and wakes the readers only if it finds no
//! writer.
//!
//! **No waiter is indispensable.** There is no hand-off, so a free lock can always be taken. Bars
//! keep a reader from a free lock only for a limited time, after which it lifts them.
//!
//! `policy.rs` says when to spin, give way and park, and any answer is safe.

mod glibc;
mod origin;
#[cfg_attr(loom, path = "scripted.rs")]
mod policy;
mod slotted;
mod state;
mod table;

pub use slotted::SlottedRwLock;

use self::policy::{Hints, Waiter};
use self::state::*;
use crate::Deadline;
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{self, AcqRel, Acquire, Relaxed, Release};
use crate::sys::{self, ANY_CHANNEL, Address, EVERYONE, FutexWord, Wait};

/// Whether new readers may pass a waiting writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preference {
    /// They may: read locks can nest, and overlapping readers can starve a writer.
    Readers,
    /// They wait: a nested read lock can deadlock.
    Writers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadError {
    /// A writer was in the way, until the deadline if there was one.
    Busy,
    /// There are 2^28 read locks already.
    TooManyReaders,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Reader,
    Writer,
}

impl Role {
    fn may_enter(self, state: u64) -> bool {
        let may_join = state & READERS != 0 && state & (BARS | FULL) == 0 && !has_writer(state);
        is_free(state) || (self == Self::Reader && may_join)
    }
}

/// The calls that a waiter makes on the reader slots (`slotted.rs`). Each is given a recent state.
trait Slots {
    /// Returns whether this reader now holds the lock.
    fn try_slot(&self, _state: u64) -> bool {
        false
    }

    fn close_if_slotted(&self, _state: u64) {}
}

struct NoSlots;

impl Slots for NoSlots {}

/// A reader-writer lock for the threads of one process.
#[derive(Debug, Default)]
#[repr(C)]
pub struct RawRwLock {
    state: AtomicU64,
    glibc: glibc::Futexes,
    hints: Hints,
}

impl RawRwLock {
    sys::zeroed_new! {
        /// An unlocked reader-writer lock.
    }

    /// One try at the uncontended case. It may fail on a lock that could be read.
    #[inline]
    pub fn read_fast(&self) -> bool {
        // Relaxed: the exchange decides.
        let state = self.state.load(Relaxed);
        has_only_readers(state) && !self.hints.is_reserved() && self.add_reader(state, state)
    }

    /// One try at the uncontended case. It may fail on a free lock.
    #[inline]
    pub fn write_fast(&self) -> bool {
        // Relaxed: the exchange decides.
        self.state.load(Relaxed) == 0 && !self.hints.is_reserved() && self.add_writer(0, 0)
    }

    #[inline]
    pub fn try_read(&self) -> Result<(), ReadError> {
        if self.read_fast() { Ok(()) } else { self.try_slow(Role::Reader) }
    }

    #[inline]
    pub fn try_write(&self) -> bool {
        self.write_fast() || self.try_slow(Role::Writer).is_ok()
    }

    #[inline]
    pub fn read_until(&self, deadline: Option<Deadline>) -> Result<(), ReadError> {
        if self.read_fast() { Ok(()) } else { self.read_slow(deadline) }
    }

    /// Returns false if the deadline passed first.
    #[inline]
    pub fn write_until(&self, preference: Preference, deadline: Option<Deadline>) -> bool {
        self.write_fast() || self.write_slow(preference, deadline)
    }

    /// The slow path, after [`Self::read_fast`] has failed.
    #[cold]
    pub fn read_slow(&self, deadline: Option<Deadline>) -> Result<(), ReadError> {
        self.acquire(Role::Reader, Preference::Readers, deadline, &NoSlots)
    }

    /// The slow path, after [`Self::write_fast`] has failed.
    #[cold]
    pub fn write_slow(&self, preference: Preference, deadline: Option<Deadline>) -> bool {
        self.acquire(Role::Writer, preference, deadline, &NoSlots).is_ok()
    }

    /// Releases the write lock, or one read lock. Returns false if the lock was free.
    ///
    /// # Safety
    /// That holder must be done with the data that the lock protects.
    #[inline]
    pub unsafe fn unlock(&self) -> bool {
        loop {
            // Relaxed: the exchange decides.
            match self.state.load(Relaxed) {
                state if !is_held(state) => break false,
                state if self.release(state) => break true,
                _ => {}
            }
        }
    }

    pub fn is_locked(&self) -> bool {
        // Relaxed: a snapshot that guards nothing.
        is_held(self.state.load(Relaxed))
    }

    /// Whether it is free, and reserved for a starving waiter. For a binding with its own fast
    /// path.
    #[doc(hidden)]
    #[inline]
    pub fn is_reserved(&self) -> bool {
        self.hints.is_reserved() && !self.is_locked()
    }

    #[inline]
    pub fn is_write_locked(&self) -> bool {
        // Relaxed: exact for a holder, and only a snapshot for anyone else.
        has_writer(self.state.load(Relaxed))
    }

    /// One attempt to change the word from `seen` to `rest` plus a read lock.
    #[inline]
    fn add_reader(&self, seen: u64, rest: u64) -> bool {
        // Acquire: sees the last writer's section.
        self.change(seen, rest + READER, Acquire)
    }

    /// One attempt to change the word from `seen` to `rest` plus the write lock.
    #[inline]
    fn add_writer(&self, seen: u64, rest: u64) -> bool {
        // Acquire: sees the last writer's section, and follows the last readers'.
        let entered = self.change(seen, rest | WRITER, Acquire);
        if entered {
            self.glibc.begin_write();
            self.hints.count_write();
        }
        entered
    }

    /// One attempt to take the lock, from any state that [`Role::may_enter`], glibc's included.
    fn enter(&self, role: Role, seen: u64, rest: u64) -> bool {
        if seen & (WRITE_PHASE | CLAIMED) != 0 {
            self.hints.record_glibc_call();
        }
        let rest = rest & !(WRITE_PHASE | RLOCK_WRITER | if is_free(seen) { WANTED } else { 0 });
        if role == Role::Writer {
            return self.add_writer(seen, rest);
        }
        let entered = self.add_reader(seen, rest);
        if entered && seen & WRITE_PHASE != 0 {
            self.glibc.announce_phase(false);
        }
        if entered && seen & BARS != 0 {
            self.lift_bars();
        }
        entered
    }

    /// One attempt to remove a holder from `seen`, and to wake whoever can then enter.
    #[inline]
    fn release(&self, seen: u64) -> bool {
        if has_writer(seen) {
            self.remove_writer();
            true
        } else if seen & READERS > READER || seen == READER {
            self.remove_reader(seen)
        } else {
            self.remove_last_reader(seen, seen - READER)
        }
    }

    #[inline]
    fn remove_reader(&self, seen: u64) -> bool {
        // Release: ends this section before the next writer's.
        self.change(seen, seen - READER, Release)
    }

    #[cold]
    fn remove_last_reader(&self, seen: u64, rest: u64) -> bool {
        let (address, is_glibc_next) = (self.state.address(), seen & CLAIMED != 0);
        let new = unmarked(rest) | if is_glibc_next { WRITE_PHASE } else { 0 };
        // Release: as in `remove_reader`. Acquire: follows the last call of `announce_phase`.
        // Unless glibc's writer is waiting, the lock may be freed from here on.
        let has_left = self.change(seen, new, AcqRel);
        if has_left {
            if is_glibc_next {
                self.glibc.announce_phase(true);
            }
            wake(address, rest);
        }
        has_left
    }

    #[inline]
    fn remove_writer(&self) {
        let wakes = self.glibc.end_write();
        // Release: publishes the section. The lock may be freed from here on.
        if wakes.has_writers || !self.change(WRITER, 0, Release) {
            self.remove_writer_and_wake(wakes);
        }
    }

    #[cold]
    fn remove_writer_and_wake(&self, wakes: glibc::Wakes) {
        let address = self.state.address();
        // Release: as in `remove_writer`.
        let seen = self.update(Release, |state| Some(unmarked(state & !WRITER))).unwrap_or(0);
        wakes.make(seen & READERS != 0);
        wake(address, seen & !WRITER);
    }

    #[inline]
    fn change(&self, seen: u64, new: u64, order: Ordering) -> bool {
        self.state.compare_exchange(seen, new, order, Relaxed).is_ok()
    }

    /// Returns the old state, unless `change` declined.
    #[inline]
    fn update(&self, order: Ordering, change: impl FnMut(u64) -> Option<u64>) -> Option<u64> {
        self.state.fetch_update(order, Relaxed, change).ok()
    }

    #[cold]
    fn try_slow(&self, role: Role) -> Result<(), ReadError> {
        loop {
            // Acquire: `lift_inherited_bars` must see the process that a bar's writer recorded.
            match self.state.load(Acquire) {
                state if role.may_enter(state) && self.enter(role, state, state) => break Ok(()),
                state if role.may_enter(state) => {}
                state if self.lift_inherited_bars(state) => {}
                state if state & FULL != 0 => break Err(ReadError::TooManyReaders),
                _ => break Err(ReadError::Busy),
            }
        }
    }

    /// The wait of both readers and writers: enter if possible, or else spin, or else park.
    fn acquire(
        &self,
        role: Role,
        preference: Preference,
        deadline: Option<Deadline>,
        slots: &impl Slots,
    ) -> Result<(), ReadError> {
        let is_writer = role == Role::Writer;
        let mut waiter = Waiter::arrive(&self.hints, deadline.is_some());
        // The `WANTED` bit and the bar that this thread has added to the state. A writer that was
        // woken also has a `pending_mark` to set, for the writers that may still be asleep.
        let (mut wanted, mut bar, mut pending_mark) = (0, 0, 0);
        let error = loop {
            // Acquire: a thread that sees the slots open must see where they are.
            let state = self.state.load(Acquire);
            wanted &= state;
            if self.lift_inherited_bars(state) {
                continue;
            }
            if role.may_enter(state) {
                if self.gives_way(role, state - wanted, deadline, &mut waiter) {
                    continue;
                }
                let by_slot = !is_writer && slots.try_slot(state);
                if by_slot || self.enter(role, state, without_bar(state, bar) | pending_mark) {
                    waiter.won();
                    return Ok(());
                }
                waiter.lost_a_race();
                continue;
            }
            if !is_writer && state & FULL != 0 {
                break ReadError::TooManyReaders;
            }
            if is_writer && state & (CLAIMED | WANTED) == 0 && waiter.asks_readers_to_drain() {
                // Relaxed: publishes nothing.
                if !self.change(state, state | WANTED, Relaxed) {
                    waiter.lost_a_race();
                    continue;
                }
                wanted = WANTED;
            }
            if is_writer {
                slots.close_if_slotted(state);
            }
            if waiter.spins(wanted != 0) {
                continue;
            }

            waiter.prepare_to_sleep();
            let outcome = if has_glibc_writer(state) {
                self.hints.record_glibc_call();
                glibc::wait_for_writer(state, waiter.nap(), deadline)
            } else {
                let mark = if is_writer { WRITERS_ASLEEP } else { READERS_ASLEEP | READER_PARKING };
                let new_bar = |state| preference == Preference::Writers && needs_bar(state, bar);
                let marked = |state| (state & !wanted | mark) + BAR * u64::from(new_bar(state));
                let must_park = |state| !role.may_enter(state) && !has_glibc_writer(state);
                self.hints.record_sleeper();
                // Release: whoever sees a bar sees the process that was just recorded.
                let seen = self.update(Release, |state| must_park(state).then(|| marked(state)));
                let Some(seen) = seen else { continue };
                let (expected, is_barring) = (marked(seen), new_bar(seen));
                (wanted, bar, pending_mark) = (0, if is_barring { BAR } else { bar }, 0);
                // Close the slots before sleeping, because a reader that leaves a slot wakes
                // nobody.
                slots.close_if_slotted(expected);
                let half = Half { state: &self.state, role };
                let outcome = sys::wait(&half, half.of(expected), ANY_CHANNEL, deadline);
                if outcome == Wait::Woken {
                    pending_mark = mark & WRITERS_ASLEEP;
                }
                outcome
            };
            if outcome == Wait::TimedOut {
                break ReadError::Busy;
            }
            waiter.woken();
        };
        if wanted | bar | pending_mark != 0 {
            self.withdraw(|state| without_bar(state & !wanted, bar) | pending_mark);
        }
        Err(error)
    }

    /// Whether a thread that could enter leaves the lock to another waiter. If so, it has paused,
    /// and should read the state again.
    fn gives_way(&self, role: Role, state: u64, until: Option<Deadline>, me: &mut Waiter) -> bool {
        let is_wanted = state & WANTED != 0;
        if !is_free(state) {
            return is_wanted && me.lets_readers_drain((state & READERS) / READER);
        }
        if role == Role::Writer || state & BARS == 0 {
            return me.leaves_free_lock(is_wanted, || self.is_locked());
        }
        // The writers that bar this reader may never come, so it waits only for a limited time.
        let period = me.time_for_writers(state & BARS);
        let Some(period) = period.filter(|_| !until.is_some_and(sys::has_passed)) else {
            return false;
        };
        let (half, marked) = (Half { state: &self.state, role }, state | READERS_ASLEEP);
        // Relaxed: publishes nothing.
        if !me.spins(false) && self.change(state, marked, Relaxed) {
            sys::wait_for(&half, half.of(marked), period);
        }
        true
    }

    /// Removes all bars, for a reader that took the free lock despite them. The writers may be
    /// gone. Any that is not will bar readers again when it parks.
    #[cold]
    fn lift_bars(&self) {
        self.withdraw(|state| state & !BARS);
    }

    /// Lifts the bars in `state` if they were set before a `fork`. Returns whether it did.
    fn lift_inherited_bars(&self, state: u64) -> bool {
        let is_stale = state & BARS != 0 && self.hints.has_inherited_sleepers();
        if is_stale {
            self.lift_bars();
        }
        is_stale
    }

    /// Takes a waiter's bits out of the word, and wakes whoever depended on that waiter.
    fn withdraw(&self, without: impl Fn(u64) -> u64) {
        // Relaxed: publishes nothing.
        let seen = self.update(Relaxed, |state| Some(unmarked(without(state))));
        wake(self.state.address(), without(seen.unwrap_or(0)));
    }
}

/// Whether a parking writer should add a bar. `bar` is the one that it added earlier, if any.
fn needs_bar(state: u64, bar: u64) -> bool {
    state & BARS == 0 || (bar == 0 && state & BARS != BARS)
}

/// Whether a release should try to wake a writer, and leave the readers asleep if it can.
fn writers_go_first(state: u64) -> bool {
    state & BARS != 0 && state & READERS_ASLEEP != 0 && !has_glibc_writer(state)
}

/// `state` without the marks of the threads that [`wake`] will wake.
fn unmarked(state: u64) -> u64 {
    let readers = if writers_go_first(state) { 0 } else { READERS_ASLEEP };
    state & !(WRITERS_ASLEEP | READER_PARKING | readers)
}

/// Wakes the threads that marked `state`. The lock at `address` may be gone.
fn wake(address: Address, state: u64) {
    let wake_readers = || sys::wake(Address(address.0 + 4), EVERYONE, ANY_CHANNEL);
    let wake_writer = || sys::wake(address, 1, ANY_CHANNEL);
    if writers_go_first(state) {
        if wake_writer() == 0 {
            wake_readers();
        }
        return;
    }
    if state & READERS_ASLEEP != 0 {
        wake_readers();
    }
    if state & WRITERS_ASLEEP != 0 {
        wake_writer();
    }
}

/// Where a thread sleeps: a writer on the low half of the word, and a reader on the high one.
struct Half<'a> {
    state: &'a AtomicU64,
    role: Role,
}

impl Half<'_> {
    fn offset(&self) -> usize {
        if self.role == Role::Reader { 4 } else { 0 }
    }

    fn of(&self, state: u64) -> u32 {
        (state >> (8 * self.offset())) as u32
    }
}

impl FutexWord for Half<'_> {
    fn bits(&self) -> u32 {
        // Relaxed: only compared.
        self.of(self.state.load(Relaxed))
    }

    fn address(&self) -> Address {
        Address(self.state.address().0 + self.offset())
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn too_many_readers_are_refused() {
        let lock = RawRwLock { state: AtomicU64::new(FULL - READER), ..RawRwLock::new() };
        assert_eq!(lock.try_read(), Ok(()));
        assert_eq!(lock.try_read(), Err(ReadError::TooManyReaders));
        assert_eq!(lock.read_until(None), Err(ReadError::TooManyReaders));
        // SAFETY: read-locked above.
        assert!(unsafe { lock.unlock() });
        assert_eq!(lock.read_until(None), Ok(()));
    }
}
