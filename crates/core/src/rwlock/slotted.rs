//! A reader-writer lock whose readers need not write its cache line.
//!
//! A read hold is a token, kept either in the word's count or in a slot of the [`Table`]. Tokens
//! are interchangeable: a reader releases whichever is at hand.
//!
//! **Invariant.** Every reader that is inside is matched by one token, in the count or in a slot
//! that the closer has yet to visit or to add in. While any can be outside the count, the word has
//! `SLOTTED`, which to the rest of the lock is just more readers. So no writer enters, and waiting
//! works as it does behind any reader.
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
//! - A writer closes the slots after it has marked the word and before it sleeps. Marks keep them
//!   closed, and whoever clears a mark wakes a writer.
//! - Slots can hold tokens of an earlier lock at this address, so a lock wipes them before it first
//!   opens. After a `fork` they can hold claims that nobody will take back, so only the process
//!   that wiped them opens them. A child finishes a close that was under way.

use core::ptr;

use super::table::{self, PAGE_BITS, Table};
use super::{FULL, READER, READERS, WRITER, wake, with_wakes};
use super::{Preference, RawRwLock, ReadError, Role};
use crate::Deadline;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sys::atomic::{AtomicUsize, Ordering};
use crate::sys::{self, FutexWord, PID_BITS};

const SLOTTED: u64 = 1 << 63;
const OPEN: u64 = 1 << 62;
/// The closer has added the seized tokens to the count.
const COUNTED: u64 = 1 << 61;
/// In a slot, beside the key: the closer has taken this token.
const SEIZED: usize = 1;
/// Added to the count along with `SLOTTED`. Far more than a table has slots.
const MARGIN: u64 = READER << 16;

/// What opening adds to the word.
const OPENED: u64 = SLOTTED + OPEN + MARGIN;

/// In `home`, while one thread wipes the slots. No process has the id 0.
const WIPING: usize = 1 << PID_BITS;
const PAGE: usize = !(WIPING - 1);

pub(super) fn is_legal(state: u64) -> bool {
    [0, SLOTTED + OPEN, SLOTTED, SLOTTED + COUNTED].contains(&(state & (SLOTTED | OPEN | COUNTED)))
}

/// [`RawRwLock`] with reader slots. They know it by its address, which suits a C object but not a
/// Rust value, since that can move while a leaked guard holds it.
#[derive(Debug, Default)]
#[repr(C)]
pub struct SlottedRwLock {
    raw: RawRwLock,
    /// 0, [`WIPING`], or for good [`home_of`] a table plus the stamp of the process that wiped.
    home: AtomicUsize,
}

impl SlottedRwLock {
    /// One try at the uncontended case. It makes no call, so its caller need save no register.
    #[inline]
    pub fn read_fast(&self) -> bool {
        // Relaxed: the exchange decides.
        self.raw.state.load(Relaxed) == 0
            && !self.raw.hints.favours_slots()
            && self.raw.enter(Role::Reader, 0, 0)
    }

    /// One try beside other readers, in a slot if that pays. It may fail on a readable lock.
    ///
    /// # Safety
    /// The lock must not move until this hold is released.
    #[inline]
    pub unsafe fn read_in_company(&self) -> bool {
        // Acquire: whoever sees `SLOTTED` sees `home`.
        let state = self.raw.state.load(Acquire);
        (state & (OPEN | !READERS) == OPEN && self.claim()) || self.read_in_count(state)
    }

    /// # Safety
    /// As for [`Self::read_in_company`].
    #[inline]
    pub unsafe fn try_read(&self) -> Result<(), ReadError> {
        // SAFETY: the caller's promise.
        let is_inside = self.read_fast() || unsafe { self.read_in_company() };
        if is_inside { Ok(()) } else { self.raw.try_read() }
    }

    /// What follows a failed [`Self::read_in_company`], whose promise covers this hold too.
    #[cold]
    pub fn read_slow(&self, deadline: Option<Deadline>) -> Result<(), ReadError> {
        self.raw
            .acquire(Role::Reader, Preference::Readers, deadline, |state| self.read_in_slot(state))
    }

    /// One try at the uncontended case. It may fail on a free lock.
    #[inline]
    pub fn write_fast(&self) -> bool {
        self.raw.write_fast()
    }

    #[inline]
    pub fn try_write(&self) -> bool {
        self.write_fast() || {
            self.raw.hints.note_write();
            self.close();
            self.raw.try_write()
        }
    }

    /// What follows a failed [`Self::write_fast`].
    #[cold]
    pub fn write_slow(&self, preference: Preference, deadline: Option<Deadline>) -> bool {
        let close = |state| state & SLOTTED != 0 && self.close();
        let is_held = self.raw.acquire(Role::Writer, preference, deadline, close).is_ok();
        self.raw.hints.note_write();
        is_held
    }

    /// One try at releasing the only hold, while nobody waits. `if_writer` runs just before.
    ///
    /// # Safety
    /// As for [`Self::unlock`].
    #[inline]
    pub unsafe fn unlock_fast(&self, if_writer: impl FnOnce()) -> bool {
        // Relaxed: the exchange decides. Given constants, it need not wait for this load.
        match self.raw.state.load(Relaxed) {
            READER => self.raw.leave(READER),
            WRITER => {
                if_writer();
                self.raw.leave(WRITER)
            }
            _ => false,
        }
    }

    /// Releases the write lock, or one read lock. Returns false if the lock was free.
    ///
    /// # Safety
    /// That holder must be done with the data that the lock protects.
    #[inline]
    pub unsafe fn unlock(&self) -> bool {
        loop {
            // Acquire: as in `read_in_company`.
            let state = self.raw.state.load(Acquire);
            // The lock may be freed as soon as `take` or `release` succeeds.
            if state & SLOTTED != 0 && take(self.table().slot(self.key()), self.key()) {
                return true;
            }
            if state & SLOTTED != 0 && state & READERS <= OPENED {
                // The token is in another CPU's slot, or there is none. Only a closing lock may owe
                // its count a token: an open one would be free with a slot in use.
                if self.close() || state & OPEN != 0 {
                    continue;
                }
            }
            let is_held = state & (WRITER | READERS) != 0;
            if !is_held || self.raw.release(state) {
                return is_held;
            }
        }
    }

    /// Closes the slots to find out. Any bytes are safe to ask, so slots count as empty unless they
    /// are in this copy's table, and this process opened them.
    pub fn is_locked(&self) -> bool {
        // Relaxed: only compared.
        if self.is_home() && table::lend().map(home_of) == Some(self.home.load(Relaxed) & PAGE) {
            self.close();
            return self.raw.is_locked();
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

    /// Only for a thread that has seen `SLOTTED`.
    #[inline]
    fn table(&self) -> &Table {
        // Relaxed: it was final before the slots first opened.
        let home = self.home.load(Relaxed);
        // SAFETY: `settle` stored a table that is never unmapped.
        unsafe { &*ptr::with_exposed_provenance(home >> PID_BITS << PAGE_BITS) }
    }

    /// Returns whether this thread is now inside.
    #[inline]
    fn claim(&self) -> bool {
        let slot = self.table().slot_to_claim(self.key());
        if slot.compare_exchange(0, self.key(), SeqCst, Relaxed).is_err() {
            return false;
        }
        // Also acquires the last writer's section.
        self.raw.state.load(after_store()) & OPEN != 0 || !take(slot, self.key())
    }

    /// The rest of [`Self::read_in_company`], which found the word in `state`.
    #[inline(never)]
    fn read_in_count(&self, state: u64) -> bool {
        let hints = &self.raw.hints;
        if state & OPEN != 0 || hints.favours_slots() {
            return (state & OPEN == 0 && self.read_in_slot(state)) || self.raw.read_fast();
        }
        // At 0, `read_fast` has just lost a race.
        let may_enter = state & (!READERS | FULL) == 0;
        let entered = state != 0 && may_enter && self.raw.enter(Role::Reader, state, state);
        hints.note_read(may_enter && !entered);
        entered
    }

    /// Opens the slots if that pays, and tries one. `state` is recent, and was acquired.
    fn read_in_slot(&self, state: u64) -> bool {
        if state & OPEN != 0 {
            return state & !READERS == 0 && self.claim();
        }
        if !self.raw.hints.favours_slots() {
            return false;
        }
        if !self.is_home() && !self.settle() {
            self.raw.hints.forget_reads();
            return false;
        }
        // Nobody writes or waits, and the count is far from full.
        let open = |state: u64| (state & !READERS == 0 && state < MARGIN).then(|| state + OPENED);
        // Release: publishes `home`.
        self.raw.update(Release, open).is_some() && self.claim()
    }

    /// Gives a new lock its table. Returns false if there is none, or another thread was first.
    #[cold]
    fn settle(&self) -> bool {
        let Some(table) = table::lend() else { return false };
        // Relaxed: only picks one thread.
        if self.home.compare_exchange(0, WIPING, Relaxed, Relaxed).is_err() {
            return false;
        }
        for slot in table.slots(self.key()) {
            // Relaxed: nobody uses this lock's slots yet.
            let found = slot.load(Relaxed);
            if found & !SEIZED == self.key() {
                take(slot, found);
            }
        }
        // Release: no claim comes before the wipe.
        self.home.swap(home_of(table) | sys::process_stamp() as usize, Release);
        true
    }

    /// Whether this is the process that may open the slots, rather than a child of it.
    #[inline]
    fn is_home(&self) -> bool {
        // Acquire: follows the wipe.
        self.home.load(Acquire) % WIPING == sys::process_stamp() as usize
    }

    /// Closes the slots if they are open. Returns whether this thread did.
    #[inline(never)]
    fn close(&self) -> bool {
        // Acquire: as in `read_in_company`.
        let is_slotted = || self.raw.state.load(Acquire) & SLOTTED != 0;
        if !is_slotted() {
            return false;
        }
        // A parent's closer may have been stopped at any step, so in a child closers take a lock.
        let guard = (!self.is_home()).then(|| {
            self.raw.adopt();
            self.raw.adoption.lock()
        });
        // SeqCst: see `after_store`.
        let first = self.raw.update(SeqCst, |state| (state & OPEN != 0).then(|| state - OPEN));
        let is_closer = first.is_some() || (guard.is_some() && is_slotted());
        is_closer.then(|| self.drain()).is_some()
    }

    /// Moves the slots' tokens to the count. A child can take this up from any step: a token is
    /// marked in its slot until `COUNTED` says that the count has it.
    fn drain(&self) {
        let (table, key) = (self.table(), self.key());
        let order = after_store();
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
                (state & (SLOTTED | COUNTED) == SLOTTED).then(|| state + tokens * READER + COUNTED)
            };
            // Relaxed: `SLOTTED` still keeps writers out.
            self.raw.update(Relaxed, count);
            // Relaxed: only a closer writes a seized slot.
            for slot in table.slots(key).filter(|slot| slot.load(Relaxed) == key | SEIZED) {
                take(slot, key | SEIZED);
            }
        }
        let closed = |state: u64| {
            // Saturating: an unlock of a free lock cannot be refused while the slots close.
            let readers = (state & READERS & !COUNTED).saturating_sub(SLOTTED + MARGIN);
            with_wakes(state & !READERS | readers)
        };
        // Without `SLOTTED`, a signal handler forked during this call, and has finished it.
        let finish = |state| (state & SLOTTED != 0).then(|| closed(state).0);
        // Release: hands the sections that `seize` acquired to whichever writer comes next.
        if let Some(state) = self.raw.update(Release, finish) {
            wake(self.raw.state.address(), closed(state).1);
        }
    }
}

/// A table's page number, above the room for a stamp. It fits: addresses have at most 52 bits.
fn home_of(table: &Table) -> usize {
    ptr::from_ref(table).expose_provenance() >> PAGE_BITS << PID_BITS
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
    sys::atomic::fence(SeqCst);
    SeqCst
}
