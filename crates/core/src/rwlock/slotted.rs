//! A reader-writer lock whose readers need not write its cache line.
//!
//! Each read lock is a *token*, kept either in the word's count or in a slot of the [`Table`].
//! Tokens are interchangeable: a reader releases whichever is at hand. A writer first *closes* the
//! slots, by moving their tokens to the count. The thread that does so is the *closer*.
//!
//! **Invariant.** Every reader that is inside is matched by one token, in the count or in a slot
//! that the closer has yet to visit or to add in. While any can be outside the count, the word has
//! `SLOTTED`, and its count has `MARGIN` more readers. So no writer enters, glibc's included, and
//! waiting works as it does behind any reader.
//!
//! | word | meaning | left by |
//! | --- | --- | --- |
//! | closed | the count is exact | a reader, if nobody waits |
//! | `SLOTTED + OPEN` | readers may claim slots | one thread, which becomes the closer |
//! | `SLOTTED` | the closer moves the slots' tokens to the count | the closer, without waiting |
//!
//! - A reader claims its slot and then checks `OPEN`. The closer clears `OPEN` and then visits the
//!   slots. So at least one of them sees the other.
//! - A reader that finds `OPEN` gone takes its claim back. If the claim is gone too, the reader is
//!   inside: the closer counted it, or a holder released it and left its own token instead.
//! - A token can be released from the count before it has arrived there. `MARGIN` absorbs that.
//! - A waiter closes the slots after it has marked the word and before it sleeps. Marks keep them
//!   closed, and whoever clears a mark wakes a writer.
//! - Slots can hold tokens of an earlier lock at this address, so a lock wipes them before it first
//!   opens. After a `fork` they can hold claims that nobody will take back, so only the process
//!   that wiped them opens them. A child finishes a close that was under way.
//! - The lock's bytes may have been copied, saved or shared since it opened. A closer that cannot
//!   account for every token ends the program (`origin.rs`).

use core::ptr;

use super::origin::{Origin, Provenance};
use super::state::*;
use super::table::Table;
use super::{Preference, RawRwLock, ReadError, Role, Slots};
use crate::Deadline;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sys::atomic::{AtomicU64, AtomicUsize, Ordering};
use crate::sys::hint::atomic::{AtomicI32, AtomicU32};

/// Set in a slot, beside the lock's address: the closer has taken this token.
const SEIZED: usize = 1;
/// Added to the count along with `SLOTTED`. Far more than a table has slots.
const MARGIN: u64 = READER << 16;
/// What opening adds to the word.
const OPENED: u64 = SLOTTED + OPEN + MARGIN;

/// [`RawRwLock`] with reader slots. They know it by its address, which suits a C object but not a
/// Rust value, since that can move while a leaked guard holds it.
///
/// With 16 bytes of `T`, this is laid out as a `pthread_rwlock_t`.
#[derive(Debug, Default)]
#[repr(C)]
pub struct SlottedRwLock<T = ()> {
    raw: RawRwLock,
    /// `extra` and `kind` are the caller's to use.
    pub extra: T,
    origin: AtomicU64,
    pub kind: AtomicI32,
    last_epoch: AtomicU32,
}

impl<T> SlottedRwLock<T> {
    /// One try at the uncontended case. It makes no call, so its caller need save no register.
    #[inline]
    pub fn read_fast(&self) -> bool {
        let hints = &self.raw.hints;
        // Relaxed: the exchange decides.
        self.raw.state.load(Relaxed) == 0
            && !hints.favours_slots()
            && !hints.is_reserved()
            && self.raw.add_reader(0, 0)
    }

    /// One attempt to join other readers, in a slot if the policy favours slots. It may fail on a
    /// lock that could be read.
    ///
    /// # Safety
    /// The lock must not move until this hold is released.
    #[inline]
    pub unsafe fn read_contended(&self) -> bool {
        // Acquire: whoever sees `SLOTTED` sees `origin`.
        let state = self.raw.state.load(Acquire);
        (is_open(state) && self.claim()) || self.read_in_count(state)
    }

    /// # Safety
    /// As for [`Self::read_contended`].
    #[inline]
    pub unsafe fn try_read(&self) -> Result<(), ReadError> {
        // SAFETY: the caller's promise.
        let is_inside = self.read_fast() || unsafe { self.read_contended() };
        if is_inside { Ok(()) } else { self.raw.try_read() }
    }

    /// The slow path, after [`Self::read_contended`] has failed. The same promise not to move
    /// applies.
    #[cold]
    pub fn read_slow(&self, deadline: Option<Deadline>) -> Result<(), ReadError> {
        self.raw.acquire(Role::Reader, Preference::Readers, deadline, self)
    }

    /// One try at the uncontended case. It may fail on a free lock.
    #[inline]
    pub fn write_fast(&self) -> bool {
        self.raw.write_fast()
    }

    #[inline]
    pub fn try_write(&self) -> bool {
        self.write_fast() || {
            self.raw.hints.record_write();
            self.close();
            self.raw.try_write()
        }
    }

    /// The slow path, after [`Self::write_fast`] has failed.
    #[cold]
    pub fn write_slow(&self, preference: Preference, deadline: Option<Deadline>) -> bool {
        let is_held = self.raw.acquire(Role::Writer, preference, deadline, self).is_ok();
        self.raw.hints.record_write();
        is_held
    }

    /// One try at releasing the only read lock, while nobody waits.
    ///
    /// # Safety
    /// As for [`Self::unlock`].
    #[inline]
    pub unsafe fn unlock_fast(&self) -> bool {
        // Relaxed: the exchange decides. Its operands are constants, so it need not wait for this
        // load.
        self.raw.state.load(Relaxed) == READER && self.raw.remove_reader(READER)
    }

    /// Releases the write lock, or one read lock. Returns false if the lock was free. `if_writer`
    /// runs just before a write lock is released.
    ///
    /// # Safety
    /// That holder must be done with the data that the lock protects.
    #[inline]
    pub unsafe fn unlock(&self, if_writer: impl FnOnce()) -> bool {
        // Acquire: as in `read_contended`.
        let state = self.raw.state.load(Acquire);
        if has_writer(state) {
            if_writer();
            self.raw.remove_writer();
            return true;
        }
        self.leave_slot(state) || self.leave_count()
    }

    /// Whether any thread holds the lock. It closes the slots to find out. It is safe on
    /// uninitialised bytes, because slots count as empty unless this process opened them at this
    /// address.
    pub fn is_locked(&self) -> bool {
        if self.origin().current().is_some() {
            self.close();
        }
        // Relaxed: a snapshot that guards nothing.
        self.raw.state.load(Relaxed) & SLOTTED == 0 && self.raw.is_locked()
    }

    #[inline]
    pub fn is_write_locked(&self) -> bool {
        self.raw.is_write_locked()
    }

    #[inline]
    fn key(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    #[inline]
    fn origin(&self) -> Origin<'_> {
        Origin { word: &self.origin, last_epoch: &self.last_epoch, key: self.key() }
    }

    /// Tries to take a read lock in this CPU's slot.
    #[inline]
    fn claim(&self) -> bool {
        let Some((table, epoch)) = self.origin().current() else { return false };
        let slot = table.slot_to_claim(self.key());
        if slot.compare_exchange(0, self.key(), SeqCst, Relaxed).is_err() {
            return false;
        }
        // Also acquires the last writer's section.
        let is_seen = self.raw.state.load(after_store()) & OPEN != 0 && epoch.is_current();
        is_seen || !take(slot, self.key())
    }

    /// Tries to release the token in this CPU's slot. The lock may be freed as soon as it has.
    #[inline]
    fn leave_slot(&self, state: u64) -> bool {
        let take_from = |(table, _): (&Table, _)| take(table.slot(self.key()), self.key());
        state & (SLOTTED | CLAIMED) == SLOTTED && self.origin().current().is_some_and(take_from)
    }

    /// Releases a token from the count. Returns false if the lock was free.
    #[inline(never)]
    fn leave_count(&self) -> bool {
        loop {
            // Acquire: as in `read_contended`.
            let state = self.raw.state.load(Acquire);
            // If the count has no token, it is in another CPU's slot, or the lock is free: close
            // the slots to find out. Taking it from `MARGIN` is safe only during a close, since an
            // open lock would then look free with a slot in use. Also close for a waiting writer of
            // glibc's, which cannot do so itself.
            let must_close = state & READERS <= MARGIN || state & CLAIMED != 0;
            if state & SLOTTED != 0 && must_close && (self.close() || state & OPEN != 0) {
                continue;
            }
            if !is_held(state) || self.raw.release(state) {
                return is_held(state);
            }
        }
    }

    /// The rest of [`Self::read_contended`], which found the word in `state`.
    #[inline(never)]
    fn read_in_count(&self, state: u64) -> bool {
        let hints = &self.raw.hints;
        if state & OPEN != 0 {
            return has_only_readers(state - SLOTTED - OPEN) && self.raw.add_reader(state, state);
        }
        if hints.favours_slots() {
            return self.read_in_slot(state) || self.raw.read_fast();
        }
        // At 0, `read_fast` has just lost a race.
        let may_enter = has_only_readers(state) && !hints.is_reserved();
        let entered = state != 0 && may_enter && self.raw.add_reader(state, state);
        hints.record_read(may_enter && !entered);
        entered
    }

    /// Opens the slots if the policy favours them, and tries one. `state` is recent, and was read
    /// with `Acquire`.
    fn read_in_slot(&self, state: u64) -> bool {
        if state & OPEN != 0 {
            return is_open(state) && self.claim();
        }
        if !self.raw.hints.favours_slots() || self.raw.hints.is_reserved() {
            return false;
        }
        if self.origin().current().is_none() && !self.origin().bind(|table| self.wipe(table)) {
            self.raw.hints.reset_score();
            return false;
        }
        // Nobody writes or waits, and the count is far from full.
        let open = |state: u64| (state & !READERS == 0 && state < MARGIN).then(|| state + OPENED);
        // Release: publishes `origin`.
        self.raw.update(Release, open).is_some() && self.claim()
    }

    /// Removes any tokens that an earlier lock at this address left in the slots.
    fn wipe(&self, table: &Table) {
        for slot in table.slots(self.key()) {
            // Relaxed: nobody uses this lock's slots yet.
            let found = slot.load(Relaxed);
            if found & !SEIZED == self.key() {
                take(slot, found);
            }
        }
    }

    /// Closes the slots if they are open. Returns whether this thread did.
    #[inline(never)]
    fn close(&self) -> bool {
        // Acquire: as in `read_contended`.
        let is_slotted = || self.raw.state.load(Acquire) & SLOTTED != 0;
        if !is_slotted() {
            return false;
        }
        let Provenance { table, is_inherited, has_moved } = self.origin().verify();
        // A `fork` may have caught the parent's closer at any step, so `OPEN` cannot elect a closer
        // in the child. A lock does.
        let guard = is_inherited.then(|| table.inherited_close.lock());
        // SeqCst: see `after_store`.
        let first = self.raw.update(SeqCst, |state| (state & OPEN != 0).then(|| state - OPEN));
        let is_closer = first.is_some() || (guard.is_some() && is_slotted());
        if is_closer {
            if is_inherited || has_moved {
                // Another process or mapping may share these bytes, and have used a slot since.
                self.origin().verify();
            }
            if !has_moved {
                self.drain(table);
            }
            self.finish_closing();
        }
        is_closer
    }

    /// Moves the slots' tokens to the count. The child of a `fork` can resume this from any step,
    /// because a token stays in its slot, marked `SEIZED`, until `COUNTED` says that the count has
    /// it.
    fn drain(&self, table: &Table) {
        let (key, order) = (self.key(), after_store());
        let seize = |slot: &&AtomicUsize| {
            // The load also acquires the sections of the readers that have left the slot, and the
            // exchange is as in `take`.
            let found = slot.load(order);
            found & !SEIZED == key
                && slot.compare_exchange(found, key | SEIZED, AcqRel, Acquire).is_ok()
        };
        let tokens = table.slots(key).filter(seize).count() as u64;
        if tokens != 0 {
            let count = |state: u64| {
                let is_uncounted = state & (SLOTTED | OPEN | COUNTED) == SLOTTED;
                is_uncounted.then(|| state + tokens * READER + COUNTED)
            };
            // Relaxed: `MARGIN` still keeps writers out.
            self.raw.update(Relaxed, count);
            // Relaxed: only a closer writes a seized slot.
            for slot in table.slots(key).filter(|slot| slot.load(Relaxed) == key | SEIZED) {
                take(slot, key | SEIZED);
            }
        }
    }

    /// Takes `MARGIN` out of the count, as a reader would its own token.
    fn finish_closing(&self) {
        loop {
            // Relaxed: the exchange decides.
            let state = self.raw.state.load(Relaxed);
            // Saturating: an unlock of a free lock cannot be refused while the slots close.
            let readers = (state & READERS).saturating_sub(MARGIN);
            let rest = state & !(SLOTTED | COUNTED | READERS) | readers;
            let is_over = match readers {
                // A signal handler forked during this call, and has finished it.
                _ if state & (SLOTTED | OPEN) != SLOTTED => true,
                0 => self.raw.remove_last_reader(state, rest),
                // Release: hands the sections that `drain` acquired to whichever writer comes next.
                _ => self.raw.change(state, rest, Release),
            };
            if is_over {
                return;
            }
        }
    }
}

impl<T> Slots for SlottedRwLock<T> {
    fn try_slot(&self, state: u64) -> bool {
        self.read_in_slot(state)
    }

    fn close_if_slotted(&self, state: u64) {
        if state & SLOTTED != 0 {
            self.close();
        }
    }
}

/// Whether readers may claim slots, and nobody waits.
#[inline]
fn is_open(state: u64) -> bool {
    state & !READERS == SLOTTED | OPEN
}

/// Takes the token of the lock at `key` out of `slot`, if it is there.
#[inline]
fn take(slot: &AtomicUsize, key: usize) -> bool {
    // Release: ends a reader's section. Acquire: whoever inherits a token follows its last owner.
    slot.compare_exchange(key, 0, AcqRel, Acquire).is_ok()
}

/// The ordering for a load that must not pass this thread's last `SeqCst` exchange. loom gives that
/// guarantee only to fences.
#[inline]
fn after_store() -> Ordering {
    #[cfg(loom)]
    crate::sys::atomic::fence(SeqCst);
    SeqCst
}
