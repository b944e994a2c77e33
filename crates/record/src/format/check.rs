//! The checker's part of the recording. Each thread's held locks are in `thread.rs`.

use super::log::Log;
use super::shared_memory::SharedMemory;
use super::tables::Word;

#[repr(C)]
pub struct Checker {
    /// Each record is an [`Event`], the thread's key, a [`super::Use`] for its subject, and one
    /// for each lock held.
    pub log: Log,
    /// The events logged lately, so that few are logged twice; see `check/events.rs`.
    pub recent: [[Word; 4]; 1 << 16],
    /// Fingerprints of orders that the log has had from one thread; see `check/order.rs`.
    pub repeated: [Word; 1 << 14],
    /// How often each [`Limit`] was reached.
    pub reached: [Word; 5],
    /// The gaps that an interpreter has found, each as the labels of its name and its reason.
    pub noted_gaps: [Word; 16],
    /// The number of serials given out.
    pub serials: Word,
    pub shared_memory: SharedMemory,
    /// A [`Room`].
    pub room: Word,
}

/// Whether a thread that finds no room for a label or a mapping should wait for `rlock` to free some.
#[derive(Clone, Copy)]
pub enum Room {
    NoneToFree,
    MayBeFreed,
    /// A thread is waiting.
    Wanted,
}

/// A limit inside the program that leaves the check incomplete.
#[derive(Clone, Copy)]
pub enum Limit {
    Threads,
    Holds,
    /// The table of identities, for locks with no room inside.
    Addresses,
    /// Nobody read the log.
    Log,
    /// Nobody could tell which memory a lock is in.
    SharedMemory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Event {
    /// A thread asked for the subject, with no time-out, while it held the others.
    Order,
    /// The holder asked again, and got an error.
    Relock,
    DestroyHeld,
    ForeignUnlock,
    FreeUnlock,
    WaitWithoutMutex,
    /// The subject is the hold.
    EndedHolding,
    /// A reader asked again, for a lock that prefers writers.
    NestedRead,
    /// A lock or unlock of a mutex that has been destroyed.
    UseDestroyed,
    /// The subject is a cond with waiters.
    DestroyAwaited,
    Destroyed,
    /// The thread is a new process. In place of a subject: the key of the thread that forked, and
    /// the log's head at the time.
    Forked,
    /// The stack of an order that follows. In place of a subject: a layout, and return addresses.
    Stack,
}

impl Event {
    pub fn unpack(word: u64) -> Option<Self> {
        use Event::*;
        let misuses = [Relock, DestroyHeld, ForeignUnlock, FreeUnlock, WaitWithoutMutex];
        let others = [EndedHolding, NestedRead, UseDestroyed, DestroyAwaited, Destroyed, Forked];
        let mut all = misuses.into_iter().chain(others).chain([Stack]);
        if word == Order as u64 { Some(Order) } else { all.find(|&event| event as u64 == word) }
    }
}
