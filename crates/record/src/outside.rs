//! What the recorder keeps for locks that have no room inside: the small locks, and libc's.
//!
//! One lock may get calls through two copies of the library, so every copy uses the preload
//! library's tables if the process has it.

use core::ops::Range;

use crate::check::Pages;
use crate::format::{Index, Kind, Limit, MAGIC, mix};
use crate::lock::{Identity, Lock, Site};
use crate::recorder::Recorder;

pub(crate) const LOCKS: usize = 1 << 16;

pub(crate) struct Tables {
    index: Index<LOCKS>,
    identities: [Identity; LOCKS],
    pub pages: Pages,
    sites: [Site; 4096],
}

static TABLES: Tables = Tables {
    index: Index::empty(),
    identities: [const { Identity::zero() }; _],
    pages: Pages::empty(),
    sites: [const { Site::zero() }; _],
};

impl Tables {
    /// Any lock at these addresses is a new one.
    pub fn reset_identities(&self, addresses: Range<u64>) {
        let places = addresses.step_by(align_of::<u32>()).filter_map(|it| self.index.find(it));
        places.for_each(|place| self.identities[place].reset());
    }
}

/// What the preload library exports as `rlock_preload_tables`.
#[repr(C)]
pub struct SharedTables {
    /// Tells a copy from another build, whose tables may differ.
    magic: u64,
    tables: &'static Tables,
}

impl SharedTables {
    pub const OURS: Self = Self { magic: MAGIC, tables: &TABLES };

    /// `None` unless this build's preload library is in the process.
    #[inline]
    pub fn preloaded() -> Option<&'static Self> {
        let exported = rlock_core::weak_symbol!("rlock_preload_tables": SharedTables);
        // SAFETY: null, or a constant in a library that is never unloaded.
        unsafe { exported.as_ref() }.filter(|it| it.magic == MAGIC)
    }
}

#[inline]
pub(crate) fn tables() -> &'static Tables {
    SharedTables::preloaded().map_or(&TABLES, |it| it.tables)
}

/// A lock's entry in a table.
#[derive(Clone, Copy)]
pub struct Entry {
    /// Where the lock is, or else its `shared_address`.
    pub address: u64,
    pub identity: &'static Identity,
}

impl<'a> Lock<'a> {
    /// A lock with no room for the place where it was taken. It may share that with another.
    #[inline]
    pub fn without_site(address: u64, kind: Kind, identity: &'a Identity) -> Self {
        let sites = &tables().sites;
        let site = &sites[mix(0, address) as usize % sites.len()];
        Self { address, kind, identity, site, owner: None }
    }
}

impl Entry {
    #[inline]
    pub fn lock(self, kind: Kind) -> Lock<'static> {
        Lock::without_site(self.address, kind, self.identity)
    }
}

impl Recorder {
    /// The entry of a lock that one process uses. The caller resets its identity for a new lock.
    #[inline]
    pub fn entry_at(self, address: u64) -> Option<Entry> {
        let Tables { index, identities, .. } = tables();
        Some(Entry { address, identity: &identities[self.place_in(index, address)?] })
    }

    /// [`Self::entry_at`], for a kind of lock that works across processes.
    #[inline]
    pub fn shareable_entry_at(self, address: u64) -> Option<Entry> {
        let shared = if self.checks() { self.shared_entry(address) } else { None };
        shared.or_else(|| self.entry_at(address))
    }

    #[inline]
    pub(crate) fn place_in<const N: usize>(self, index: &Index<N>, address: u64) -> Option<usize> {
        let place = index.claim(address);
        if place.is_none() {
            self.note_limit(Limit::Addresses);
        }
        Some(place?.0)
    }
}
