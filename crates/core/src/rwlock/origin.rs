//! Where a lock's slots are, and whether this process can see all of their tokens.
//!
//! Tokens lie outside the lock, in one process's table and under one address. But programs copy
//! locks, save them in files, and share them between processes without saying so. So a lock records
//! where its slots were opened:
//!
//! | field | holds |
//! | --- | --- |
//! | `word` | written once: the table's page, the process's index in the table's [`Ancestry`], and a hash of the lock's address |
//! | `last_epoch` | the last *epoch* in which a slot was used. A process starts a new epoch with each `fork` |
//!
//! A child has a copy of the table as it was at the `fork`. That copy is right for a lock in
//! private memory, whose `last_epoch` is no later than the `fork`. If the parent shares the lock,
//! it stores a later epoch before it uses a slot again, and the child then refuses to close the
//! slots.
//!
//! SeqCst throughout. A reader stores the epoch, claims a slot, and then checks the epoch and
//! `OPEN`. A `fork` ends the epoch before it copies memory. A child clears `OPEN`, and then checks
//! `last_epoch`. loom models only one process, so it does not see the epochs.

use super::table::{self, Table};
use crate::sys::atomic::Ordering::SeqCst;
use crate::sys::hint::atomic::{AtomicU32, AtomicU64};
use crate::sys::{self, PID_BITS};

/// The length of an [`Ancestry`]. A process that is deeper in a chain of forks uses no slots.
const GENERATIONS: usize = 16;
const HASH_BITS: u32 = 24;
const HASH: u64 = (1 << HASH_BITS) - 1;
const GENERATION: u64 = (GENERATIONS as u64 - 1) << HASH_BITS;
/// Moves a 48-bit address of a page above those two fields.
const TABLE_SHIFT: u32 = 16;
/// In `word`, while one thread wipes the slots. It names no table.
const WIPING: u64 = 1;

/// A process's entry is its epoch in the low half, then a count of the forks under way, then its
/// stamp.
#[cfg(not(loom))]
const FORKING: u64 = 1 << 32;
const STAMP_SHIFT: u32 = u64::BITS - PID_BITS;

/// An entry for each ancestor, as it was at the `fork`, and then one for this process.
#[derive(Default)]
pub struct Ancestry([AtomicU64; GENERATIONS]);

impl Ancestry {
    /// The index of this process's entry, which is added if there is none.
    fn own(&self) -> Option<usize> {
        let stamp = u64::from(sys::process_stamp());
        let entry = stamp << STAMP_SHIFT | u64::from(first_epoch(stamp));
        (0..GENERATIONS).find(|&at| {
            self.0[at].compare_exchange(0, entry, SeqCst, SeqCst).is_ok() || self.is_own(at)
        })
    }

    fn is_own(&self, at: usize) -> bool {
        self.0[at].load(SeqCst) >> STAMP_SHIFT == u64::from(sys::process_stamp())
            && self.0.get(at + 1).is_none_or(|next| next.load(SeqCst) == 0)
    }
}

/// A process's first epoch. It is a hash of its stamp, so that two processes' epochs are far apart.
fn first_epoch(stamp: u64) -> u32 {
    (stamp.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// Makes each `fork` end an epoch of this copy's table. Returns false if it cannot.
#[cfg(not(loom))]
pub fn register_fork_handlers() -> bool {
    fn update(change: fn(u64) -> u64) {
        let Some(Table { ancestry, .. }) = table::own() else { return };
        if let Some(at) = ancestry.own() {
            _ = ancestry.0[at].fetch_update(SeqCst, SeqCst, |entry| Some(change(entry)));
        }
    }
    extern "C" fn before() {
        update(|entry| entry + FORKING);
    }
    extern "C" fn in_parent() {
        update(|entry| {
            let forks = (entry % (1 << STAMP_SHIFT) / FORKING).saturating_sub(1);
            let next_epoch = (entry as u32).wrapping_add(1);
            (entry >> STAMP_SHIFT << STAMP_SHIFT) + forks * FORKING + u64::from(next_epoch)
        });
    }
    // SAFETY: libc drops the handlers if this library is unloaded.
    cfg!(sim) || unsafe { libc::pthread_atfork(Some(before), Some(in_parent), None) } == 0
}

/// A process's entry in the [`Ancestry`], and the value that it has during one epoch.
#[derive(Clone, Copy)]
pub struct Epoch {
    entry: &'static AtomicU64,
    value: u64,
}

impl Epoch {
    /// Whether no `fork` has begun since, so that any later child sees what this thread has done.
    #[inline]
    pub fn is_current(self) -> bool {
        self.entry.load(SeqCst) == self.value
    }
}

/// Where a lock's slots are, and how they relate to this process and this address.
pub struct Provenance {
    pub table: &'static Table,
    /// An ancestor opened the slots.
    pub is_inherited: bool,
    /// They were opened at another address.
    pub has_moved: bool,
}

/// A lock's two fields, as in the table above, and its address.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub word: &'a sys::atomic::AtomicU64,
    pub last_epoch: &'a AtomicU32,
    /// The lock's address.
    pub key: usize,
}

impl Origin<'_> {
    /// The table, if this thread may use the lock's slots now.
    #[inline]
    pub fn current(self) -> Option<(&'static Table, Epoch)> {
        let word = self.word.load(SeqCst);
        let is_ours = |table: &&Table| word & !GENERATION == word_for(table, self.key);
        let with_epoch = |table| Some((table, epoch(table, word, self.last_epoch.load(SeqCst))));
        let usual = table::own().filter(is_ours).and_then(with_epoch);
        usual
            .filter(|(_, epoch)| epoch.is_current())
            .or_else(|| refresh_epoch(self.word, self.last_epoch, self.key))
    }

    /// Gives a new lock this copy's table, once `wipe` has run. Returns false if there is none, or
    /// the lock is not new.
    #[cold]
    pub fn bind(self, wipe: impl FnOnce(&Table)) -> bool {
        let Some(table) = table::own().filter(|table| table.address() >> 48 == 0) else {
            return false;
        };
        let Some(at) = table.ancestry.own() else { return false };
        if self.word.compare_exchange(0, WIPING, SeqCst, SeqCst).is_err() {
            return false;
        }
        table.sign();
        wipe(table);
        self.last_epoch.store(table.ancestry.0[at].load(SeqCst) as u32, SeqCst);
        self.word.swap(word_for(table, self.key) | (at as u64) << HASH_BITS, SeqCst);
        true
    }

    /// For a closer. Ends the program if the slots may have readers that this process cannot count.
    pub fn verify(self) -> Provenance {
        let word = self.word.load(SeqCst);
        let Some(provenance) = provenance(word, self.last_epoch.load(SeqCst), self.key) else {
            sys::abort(
                "rlock: this rwlock may be read-locked in another process, or was saved by one: \
                 initialise it again, or with PTHREAD_PROCESS_SHARED\n",
            )
        };
        let is_left_behind = |token: usize| token != 0 && address_hash(token) == word & HASH;
        if provenance.has_moved && provenance.table.tokens().any(is_left_behind) {
            sys::abort("rlock: this rwlock was moved or copied, and the original is read-locked\n")
        }
        provenance
    }
}

/// The slow path of [`Origin::current`]: the epoch has changed, or the table is another copy's.
#[cold]
fn refresh_epoch(
    word: &sys::atomic::AtomicU64,
    last_epoch: &AtomicU32,
    key: usize,
) -> Option<(&'static Table, Epoch)> {
    let (word, old) = (word.load(SeqCst), last_epoch.load(SeqCst));
    let table = provenance(word, old, key).filter(|it| !it.is_inherited && !it.has_moved)?.table;
    let new = table.ancestry.0[generation(word)].load(SeqCst) as u32;
    let epoch = epoch(table, word, new);
    // An exchange, so that a slow thread cannot put an earlier epoch back.
    let is_recorded =
        || old == new || last_epoch.compare_exchange(old, new, SeqCst, SeqCst).is_ok();
    (epoch.is_current() && is_recorded()).then_some((table, epoch))
}

/// `None` unless `last_epoch` is one of this process's epochs, or an ancestor's from before the
/// `fork`.
fn provenance(word: u64, last_epoch: u32, key: usize) -> Option<Provenance> {
    let table = table::find(((word & !(GENERATION | HASH)) >> TABLE_SHIFT) as usize)?;
    let entry = table.ancestry.0[generation(word)].load(SeqCst);
    let first = first_epoch(entry >> STAMP_SHIFT);
    let is_known =
        entry != 0 && last_epoch.wrapping_sub(first) <= (entry as u32).wrapping_sub(first);
    let is_inherited = !table.ancestry.is_own(generation(word));
    is_known.then_some(Provenance {
        table,
        is_inherited,
        has_moved: word & HASH != address_hash(key),
    })
}

/// An epoch that is current only if this process opened the slots, is in `last_epoch`, and is not
/// forking.
#[inline]
fn epoch(table: &'static Table, word: u64, last_epoch: u32) -> Epoch {
    let value = u64::from(sys::process_stamp()) << STAMP_SHIFT | u64::from(last_epoch);
    Epoch { entry: &table.ancestry.0[generation(word)], value }
}

#[inline]
fn generation(word: u64) -> usize {
    ((word & GENERATION) >> HASH_BITS) as usize
}

#[inline]
fn word_for(table: &Table, key: usize) -> u64 {
    (table.address() as u64) << TABLE_SHIFT | address_hash(key)
}

/// A hash of a lock's address, or of a token. Addresses less than 32 MiB apart never share one.
#[inline]
fn address_hash(key: usize) -> u64 {
    ((key >> 2) + (key >> 26) + (key >> 38)) as u64 & HASH
}
