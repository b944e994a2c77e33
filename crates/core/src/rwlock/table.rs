//! The table of reader slots: a cache line for each CPU, so running threads never share one.
//!
//! A slot is 0, or the address of a lock. Each copy of the library maps a table when it is loaded.
//! A lock points at the table of whichever copy opened its slots first, so that table must never be
//! unmapped. An unused table stays mapped too: it takes no memory, and a sandbox might refuse
//! `munmap` at exit.

use super::origin::Ancestry;
use crate::ForkLock;
use crate::sys::atomic::AtomicUsize;
use crate::sys::atomic::Ordering::SeqCst;
use crate::sys::{hint, shard_hint};

const ROWS: usize = if cfg!(loom) { 2 } else { 256 };
const COLUMNS: usize = if cfg!(loom) { 1 } else { 8 };

#[cfg_attr(loom, derive(Default))]
#[repr(C, align(4096))]
pub struct Table {
    /// Once a lock points here, this table's [`signature`].
    signature: hint::atomic::AtomicUsize,
    /// No claim has been made beyond this row. SeqCst throughout: a closer that must see a claim
    /// must also see its row.
    last_row: AtomicUsize,
    /// Held while closing the slots of a lock that an ancestor of this process opened.
    pub inherited_close: ForkLock,
    pub ancestry: Ancestry,
    rows: [Row; ROWS],
}

#[cfg_attr(loom, derive(Default))]
#[repr(align(64))]
struct Row([AtomicUsize; COLUMNS]);

impl Table {
    pub fn address(&self) -> usize {
        core::ptr::from_ref(self).expose_provenance()
    }

    /// Lets other copies of the library [`find`] this table.
    pub fn sign(&self) {
        self.signature.store(signature(self.address()), SeqCst);
    }

    /// The contents of every slot, for all locks.
    pub fn tokens(&self) -> impl Iterator<Item = usize> {
        let rows = self.rows.iter().take(self.last_row.load(SeqCst) + 1);
        rows.flat_map(|row| &row.0).map(|slot| slot.load(SeqCst))
    }

    /// This CPU's slot for `lock`. Other locks may share it, and the thread may move at any time.
    #[inline]
    pub fn slot(&self, lock: usize) -> &AtomicUsize {
        &self.rows[shard_hint() % ROWS].0[column(lock)]
    }

    /// Like [`Self::slot`], but also makes sure that [`Self::slots`] includes that slot.
    #[inline]
    pub fn slot_to_claim(&self, lock: usize) -> &AtomicUsize {
        let row = shard_hint() % ROWS;
        if row > self.last_row.load(SeqCst) {
            self.last_row.fetch_max(row, SeqCst);
        }
        &self.rows[row].0[column(lock)]
    }

    /// Every slot that can hold a claim for `lock`.
    #[inline]
    pub fn slots(&self, lock: usize) -> impl Iterator<Item = &AtomicUsize> {
        let rows = self.rows.iter().take(self.last_row.load(SeqCst) + 1);
        rows.map(move |row| &row.0[column(lock)])
    }
}

/// The top bits of a multiplicative hash, so that an array of locks spreads at any stride.
#[inline]
fn column(lock: usize) -> usize {
    lock.wrapping_mul(0x9e37_79b9_7f4a_7c15).unbounded_shr(usize::BITS - COLUMNS.ilog2())
}

/// The first word of a table at `address`. The constant identifies this layout of a table.
fn signature(address: usize) -> usize {
    address ^ 0x726c_6f63_6b72_7732
}

/// This copy's table, which lasts as long as the process.
#[cfg(not(loom))]
#[inline]
pub fn own() -> Option<&'static Table> {
    use crate::sys::{constructor, map_permanently};
    use core::sync::atomic::{AtomicPtr, Ordering::Acquire, Ordering::Release};

    static TABLE: AtomicPtr<Table> = AtomicPtr::new(core::ptr::null_mut());
    constructor!(|| {
        if super::origin::register_fork_handlers() {
            // Release and Acquire: a use follows the mapping.
            TABLE.store(map_permanently(size_of::<Table>()).cast(), Release);
        }
    });
    // SAFETY: null, or a zeroed table that stays mapped.
    unsafe { TABLE.load(Acquire).as_ref() }
}

#[cfg(loom)]
pub fn own() -> Option<&'static Table> {
    loom::lazy_static!(static ref TABLE: Box<Table> = Box::default(););
    Some(&TABLE)
}

/// The table at the page `address`, if there is one. Another process may have written the address.
pub fn find(address: usize) -> Option<&'static Table> {
    own().filter(|table| table.address() == address).or_else(|| of_another_copy(address))
}

#[cfg(not(any(loom, sim)))]
fn of_another_copy(address: usize) -> Option<&'static Table> {
    use crate::sys::{Address, is_readable};

    /// The last one found, which saves a system call.
    static KNOWN: AtomicUsize = AtomicUsize::new(0);
    let table = core::ptr::with_exposed_provenance::<Table>(address);
    // SAFETY: the kernel has just read the first word of this page.
    let is_signed = || unsafe { (*table.cast::<AtomicUsize>()).load(SeqCst) } == signature(address);
    if address != KNOWN.load(SeqCst) {
        (address != 0 && is_readable(Address(address)) && is_signed()).then_some(())?;
        KNOWN.store(address, SeqCst);
    }
    // SAFETY: null, or a table, since nothing else has its signature. Tables stay mapped.
    unsafe { table.as_ref() }
}

#[cfg(any(loom, sim))]
fn of_another_copy(_: usize) -> Option<&'static Table> {
    None
}
