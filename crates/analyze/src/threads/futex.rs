//! Works out which object a futex belongs to, and who holds it, from the call's arguments and the
//! memory around it. This needs no symbols, which a stripped library lacks.
//!
//! rlock lays out its mutex and rwlock as glibc does.

use std::fs::File;
use std::os::unix::fs::FileExt;

use libc::{FUTEX_CMD_MASK, FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_WAIT_BITSET, FUTEX_WAITERS};
use rlock_record::format::Kind;

use crate::process::Futex;
use crate::symbols::{Library, WaitKind};

pub(super) const MUTEX: WaitKind = WaitKind::Known(Kind::Mutex);
const RWLOCK: WaitKind = WaitKind::Known(Kind::RwLock);
const JOIN: WaitKind = WaitKind::Known(Kind::Join);

/// Where a mutex has `__owner`, which `__nusers` and `__kind` follow.
const OWNER_OFFSET: u64 = 8;
/// No mutex has these bits in `__kind`.
const UNUSED_KIND_BITS: u32 = 0x7fc00;
/// Where an rwlock has `__cur_writer`, and the two words on which glibc sleeps.
const WRITER_OFFSET: u64 = 24;
const GLIBC_FUTEXES_OFFSET: u64 = 8;
const MAX_THREAD_ID: u32 = 1 << 22;
/// A join waits for the thread's id to be cleared. A smaller value could be some other state,
/// and in a container also the id of a thread.
const MIN_JOINED_ID: u32 = 4;

/// What a thread waits for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Object {
    pub kind: WaitKind,
    pub library: Library,
    pub address: u64,
}

fn words<const N: usize>(memory: &File, address: u64) -> Option<[u32; N]> {
    let mut words = [[0; 4]; N];
    memory.read_exact_at(words.as_flattened_mut(), address).ok()?;
    Some(words.map(u32::from_ne_bytes))
}

/// The owner of the mutex at `address`, if the bytes there read as a held mutex.
fn owner(memory: &File, address: u64) -> Option<u32> {
    let [owner, users, kind] = words(memory, address.wrapping_add(OWNER_OFFSET))?;
    let is_held = [owner, users].iter().all(|it| (1..=MAX_THREAD_ID).contains(it));
    (is_held && kind & UNUSED_KIND_BITS == 0).then_some(owner)
}

/// Whether a default, a robust or a priority-inheriting mutex would make this call.
fn fits_mutex(futex: Futex) -> bool {
    matches!(futex.expected, 2 | 3)
        || futex.expected & FUTEX_WAITERS != 0
        || matches!(futex.operation & FUTEX_CMD_MASK, FUTEX_LOCK_PI | FUTEX_LOCK_PI2)
}

/// The thread that holds this futex, if it is a mutex.
pub(super) fn mutex_owner(memory: &File, futex: Futex) -> Option<u32> {
    fits_mutex(futex).then(|| owner(memory, futex.address))?
}

impl Object {
    /// `named` is what the stack's symbols say. `had_owner` is whether [`mutex_owner`] has found a
    /// thread of the process at this address, now or earlier.
    pub fn new(futex: Futex, (named, library): (WaitKind, Library), had_owner: bool) -> Self {
        let has_bitset = futex.operation & FUTEX_CMD_MASK == FUTEX_WAIT_BITSET;
        let kind = match (named, library, futex.expected) {
            // Even under a cond wait, which ends by locking its mutex.
            _ if had_owner && fits_mutex(futex) => MUTEX,
            // These functions end in a tail call, so no exported name is left on the stack.
            (WaitKind::Futex, Library::Glibc, _) if fits_mutex(futex) && futex.is_private() => {
                MUTEX
            }
            (WaitKind::Futex, Library::Glibc, 0) if has_bitset => WaitKind::Known(Kind::Semaphore),
            (WaitKind::Futex, Library::Glibc, _) if has_bitset && !futex.is_private() => JOIN,
            _ => named,
        };
        let address = match (kind, library) {
            (RWLOCK, Library::Glibc) => (futex.address & !7).wrapping_sub(GLIBC_FUTEXES_OFFSET),
            (RWLOCK, _) => futex.address & !7,
            _ => futex.address,
        };
        Self { kind, library, address }
    }

    /// The mutex's owner, the rwlock's writer or the thread being joined, by its id in the process.
    pub fn holder(self, memory: &File, futex: Futex) -> Option<u32> {
        match self.kind {
            MUTEX => owner(memory, self.address),
            RWLOCK => words(memory, self.address.wrapping_add(WRITER_OFFSET)).map(|[id]| id),
            JOIN => Some(futex.expected).filter(|&id| id >= MIN_JOINED_ID),
            _ => None,
        }
        .filter(|id| (1..=MAX_THREAD_ID).contains(id))
    }
}

impl Futex {
    fn is_private(self) -> bool {
        self.operation & libc::FUTEX_PRIVATE_FLAG != 0
    }
}
