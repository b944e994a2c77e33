//! Locks in shared memory, which each process may map at another address.
//!
//! Only /proc tells which file an address is in, and a sandbox may kill a program that opens it. So
//! a thread asks the `rlock` process, and waits for the answer.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::tables::{Index, Word};
use crate::lock::Identity;

const SHARED_LOCKS: usize = 1 << 15;
/// Above every address that a program gets without asking for it, and exact as a JSON number.
const SHARED_ADDRESSES: u64 = 1 << 52;

/// What stands for the address of a lock in shared memory, given a hash of its file and offset.
pub fn shared_address(hash: u64) -> u64 {
    SHARED_ADDRESSES + hash % SHARED_ADDRESSES
}

#[inline]
pub fn is_shared_address(address: u64) -> bool {
    address / SHARED_ADDRESSES == 1
}

#[repr(C)]
pub struct SharedMemory {
    /// Each lock's [`shared_address`], and its `Identity`, which all processes use.
    pub index: Index<SHARED_LOCKS>,
    pub identities: [Word; SHARED_LOCKS],
    /// Set once no more answers will come.
    pub is_closed: Word,
    /// Counts the questions. The `rlock` process sleeps on it.
    pub asked: AtomicU32,
    pub questions: [Question; 256],
}

impl SharedMemory {
    /// The label in each identity, which outlives the program that gave it.
    pub fn labels(&self) -> impl Iterator<Item = u16> {
        self.index
            .claimed()
            .map(|place| Identity::in_word(&self.identities[place]).label.load(Acquire))
    }
}

/// In which memory is this address?
#[repr(C)]
pub struct Question {
    /// The asker sleeps on it. Each store is a Release and each load an Acquire: the other fields
    /// pass between the two sides with it.
    pub state: AtomicU32,
    /// The asker's key.
    thread: Word,
    address: Word,
    answer: Word,
}

#[derive(Clone, Copy)]
pub enum Answer {
    /// /proc did not tell.
    Unknown,
    Private,
    /// The lock's [`shared_address`].
    Shared(u64),
}

impl Question {
    const FREE: u32 = 0;
    const CLAIMED: u32 = 1;
    pub const ASKED: u32 = 2;
    const ANSWERED: u32 = 3;

    /// Returns false if another thread is using this slot.
    pub fn ask(&self, thread: u64, address: u64) -> bool {
        if self.state.compare_exchange(Self::FREE, Self::CLAIMED, Acquire, Relaxed).is_err() {
            return false;
        }
        self.thread.set(thread);
        self.address.set(address);
        self.state.store(Self::ASKED, Release);
        true
    }

    /// The thread and the address, if the question awaits an answer.
    pub fn pending(&self) -> Option<(u64, u64)> {
        (self.state.load(Acquire) == Self::ASKED).then(|| (self.thread.get(), self.address.get()))
    }

    pub fn answer(&self, answer: Answer) {
        self.answer.set(match answer {
            Answer::Unknown => 0,
            Answer::Private => 1,
            Answer::Shared(address) => address,
        });
        self.state.store(Self::ANSWERED, Release);
    }

    /// Frees the slot, if the answer has come.
    pub fn take_answer(&self) -> Option<Answer> {
        let answer = (self.state.load(Acquire) == Self::ANSWERED).then(|| self.answer.get())?;
        self.state.store(Self::FREE, Release);
        Some(match answer {
            0 => Answer::Unknown,
            1 => Answer::Private,
            address => Answer::Shared(address),
        })
    }
}
