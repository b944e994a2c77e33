//! Where a lock's slots are, and whether this process can see all of their tokens.
//!
//! Tokens lie outside the lock, in one process's table and under one address. But programs copy
//! locks, save them in files, and share them without asking. So a lock records where it opened:
//!
//! | field | holds |
//! | --- | --- |
//! | `word` | for good: the table's page, the process's place in its [`Lineage`], and a hash of the lock's address |
//! | `seal` | the last *epoch* in which a slot was used. A process's epoch ends with each `fork` |
//!
//! A child has a copy of the table as it was at the `fork`. That is the truth for a lock in private
//! memory, whose seal is no later. A lock that the parent shares gets a later seal before the parent
//! uses a slot again, and the child then refuses to close it.
//!
//! SeqCst throughout. A reader seals, claims, and then checks the epoch and `OPEN`; a `fork` ends
//! the epoch first; and a child clears `OPEN` and then checks the seal. loom has one process, so it
//! is not shown the seals.

use super::table::{self, Table};
use crate::sys::atomic::Ordering::SeqCst;
use crate::sys::hint::atomic::{AtomicU32, AtomicU64};
use crate::sys::{self, PID_BITS};

/// A process with more ancestors that forked gives no lock its slots.
const GENERATIONS: usize = 16;
const PLACE_BITS: u32 = 24;
const PLACE: u64 = (1 << PLACE_BITS) - 1;
const GENERATION: u64 = (GENERATIONS as u64 - 1) << PLACE_BITS;
/// Moves a 48-bit address of a page above those two fields.
const TABLE_SHIFT: u32 = 16;
/// In `word`, while one thread wipes the slots. It names no table.
const WIPING: u64 = 1;

/// In a process's entry, above its seal: each `fork` that is under way, and then its stamp.
#[cfg(not(loom))]
const FORKING: u64 = 1 << 32;
const STAMP_SHIFT: u32 = u64::BITS - PID_BITS;

/// An entry for each ancestor, as it was at the `fork`, and then one for this process.
#[derive(Default)]
pub struct Lineage([AtomicU64; GENERATIONS]);

impl Lineage {
    /// This process's entry, which is added if it has none.
    fn own(&self) -> Option<usize> {
        let stamp = u64::from(sys::process_stamp());
        let entry = stamp << STAMP_SHIFT | u64::from(first_seal(stamp));
        (0..GENERATIONS).find(|&at| {
            self.0[at].compare_exchange(0, entry, SeqCst, SeqCst).is_ok() || self.is_own(at)
        })
    }

    fn is_own(&self, at: usize) -> bool {
        self.0[at].load(SeqCst) >> STAMP_SHIFT == u64::from(sys::process_stamp())
            && self.0.get(at + 1).is_none_or(|next| next.load(SeqCst) == 0)
    }
}

/// Spreads the processes' seals, so that no two count through the same ones.
fn first_seal(stamp: u64) -> u32 {
    (stamp.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// Has each `fork` end an epoch of this copy's table. Returns false if it cannot.
#[cfg(not(loom))]
pub fn watch_forks() -> bool {
    fn update(change: fn(u64) -> u64) {
        let Some(Table { lineage, .. }) = table::own() else { return };
        if let Some(at) = lineage.own() {
            _ = lineage.0[at].fetch_update(SeqCst, SeqCst, |entry| Some(change(entry)));
        }
    }
    extern "C" fn before() {
        update(|entry| entry + FORKING);
    }
    extern "C" fn in_parent() {
        update(|entry| {
            let forks = (entry % (1 << STAMP_SHIFT) / FORKING).saturating_sub(1);
            let seal = (entry as u32).wrapping_add(1);
            (entry >> STAMP_SHIFT << STAMP_SHIFT) + forks * FORKING + u64::from(seal)
        });
    }
    // SAFETY: libc drops the handlers if this library is unloaded.
    cfg!(sim) || unsafe { libc::pthread_atfork(Some(before), Some(in_parent), None) } == 0
}

#[derive(Clone, Copy)]
pub struct Epoch {
    entry: &'static AtomicU64,
    value: u64,
}

impl Epoch {
    /// Whether no `fork` has begun since, so that any later child sees what this thread has done.
    #[inline]
    pub fn lasts(self) -> bool {
        self.entry.load(SeqCst) == self.value
    }
}

/// What a closer may rely on.
pub struct Standing {
    pub table: &'static Table,
    /// An ancestor opened the slots.
    pub is_inherited: bool,
    /// They were opened at another address.
    pub has_moved: bool,
}

#[derive(Clone, Copy)]
pub struct Home<'a> {
    pub word: &'a sys::atomic::AtomicU64,
    pub seal: &'a AtomicU32,
    /// The lock's address.
    pub key: usize,
}

impl Home<'_> {
    /// The table, if this thread may use the lock's slots now.
    #[inline]
    pub fn current(self) -> Option<(&'static Table, Epoch)> {
        let word = self.word.load(SeqCst);
        let is_home = |table: &&Table| word & !GENERATION == word_for(table, self.key);
        let sealed = |table| Some((table, epoch(table, word, self.seal.load(SeqCst))));
        let usual = table::own().filter(is_home).and_then(sealed);
        usual.filter(|(_, epoch)| epoch.lasts()).or_else(|| reseal(self.word, self.seal, self.key))
    }

    /// Gives a new lock this copy's table, once `wipe` has run. Returns false if there is none, or
    /// the lock is not new.
    #[cold]
    pub fn settle(self, wipe: impl FnOnce(&Table)) -> bool {
        let Some(table) = table::own().filter(|table| table.address() >> 48 == 0) else {
            return false;
        };
        let Some(at) = table.lineage.own() else { return false };
        if self.word.compare_exchange(0, WIPING, SeqCst, SeqCst).is_err() {
            return false;
        }
        table.sign();
        wipe(table);
        self.seal.store(table.lineage.0[at].load(SeqCst) as u32, SeqCst);
        self.word.swap(word_for(table, self.key) | (at as u64) << PLACE_BITS, SeqCst);
        true
    }

    /// Ends the program if the slots may have readers that this process cannot count.
    pub fn for_closer(self) -> Standing {
        let word = self.word.load(SeqCst);
        let Some(standing) = standing(word, self.seal.load(SeqCst), self.key) else {
            sys::abort(
                "rlock: this rwlock may be read-locked in another process, or was saved by one: \
                 initialise it again, or with PTHREAD_PROCESS_SHARED\n",
            )
        };
        let is_left_behind = |token: usize| token != 0 && place(token) == word & PLACE;
        if standing.has_moved && standing.table.tokens().any(is_left_behind) {
            sys::abort("rlock: this rwlock was moved or copied, and the original is read-locked\n")
        }
        standing
    }
}

/// [`Home::current`] after a `fork`, or for another copy's table.
#[cold]
fn reseal(
    word: &sys::atomic::AtomicU64,
    seal: &AtomicU32,
    key: usize,
) -> Option<(&'static Table, Epoch)> {
    let (word, old) = (word.load(SeqCst), seal.load(SeqCst));
    let table = standing(word, old, key).filter(|it| !it.is_inherited && !it.has_moved)?.table;
    let new = table.lineage.0[generation(word)].load(SeqCst) as u32;
    let epoch = epoch(table, word, new);
    // An exchange, so that a slow thread cannot put an earlier seal back.
    let is_sealed = || old == new || seal.compare_exchange(old, new, SeqCst, SeqCst).is_ok();
    (epoch.lasts() && is_sealed()).then_some((table, epoch))
}

/// `None` if a process other than this one and its ancestors, before their `fork`, set the seal.
fn standing(word: u64, seal: u32, key: usize) -> Option<Standing> {
    let table = table::find(((word & !(GENERATION | PLACE)) >> TABLE_SHIFT) as usize)?;
    let entry = table.lineage.0[generation(word)].load(SeqCst);
    let first = first_seal(entry >> STAMP_SHIFT);
    let is_known = entry != 0 && seal.wrapping_sub(first) <= (entry as u32).wrapping_sub(first);
    let is_inherited = !table.lineage.is_own(generation(word));
    is_known.then_some(Standing { table, is_inherited, has_moved: word & PLACE != place(key) })
}

/// The epoch that lasts if this process opened the lock, set `seal`, and is not forking.
#[inline]
fn epoch(table: &'static Table, word: u64, seal: u32) -> Epoch {
    let value = u64::from(sys::process_stamp()) << STAMP_SHIFT | u64::from(seal);
    Epoch { entry: &table.lineage.0[generation(word)], value }
}

#[inline]
fn generation(word: u64) -> usize {
    ((word & GENERATION) >> PLACE_BITS) as usize
}

#[inline]
fn word_for(table: &Table, key: usize) -> u64 {
    (table.address() as u64) << TABLE_SHIFT | place(key)
}

/// A hash of a lock's address, or of a token. Addresses less than 32 MiB apart never share one.
#[inline]
fn place(key: usize) -> u64 {
    ((key >> 2) + (key >> 26) + (key >> 38)) as u64 & PLACE
}
