//! The three-state futex lock, and the bookkeeping that shares its cache line.

use rlock_core::sys::atomic::AtomicU32;
use rlock_core::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use rlock_core::sys::{self, Cell};

use crate::locks::{self, sleep, wake};
use crate::workloads::Plan;

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;

#[derive(Default)]
pub struct Word(AtomicU32);

impl Word {
    pub fn lock(&self) {
        if self.0.compare_exchange(FREE, HELD, Acquire, Relaxed).is_err() {
            self.lock_contended();
        }
    }

    fn lock_contended(&self) {
        let mut is_marked = self.0.load(Relaxed) == CONTENDED;
        while std::mem::take(&mut is_marked) || self.0.swap(CONTENDED, Acquire) != FREE {
            sleep(&self.0, CONTENDED);
        }
    }

    pub fn unlock(&self) {
        if self.0.swap(FREE, Release) == CONTENDED {
            wake(&self.0, 1);
        }
    }
}

#[derive(Default)]
pub struct Mutex {
    word: Word,
    owner: Cell<u32>,
    /// Every call reads it first, and so fetches the line to read before it fetches it to write.
    kind: Cell<u32>,
}

impl Mutex {
    pub fn lock(&self) {
        self.kind.get();
        self.word.lock();
        self.owner.set(sys::thread_id());
    }

    /// After a cond wait, a thread assumes that others wait too.
    pub fn relock(&self) {
        self.kind.get();
        if self.word.0.swap(CONTENDED, Acquire) != FREE {
            self.word.lock_contended();
        }
        self.owner.set(sys::thread_id());
    }

    pub fn unlock(&self) {
        self.kind.get();
        self.owner.set(0);
        self.word.unlock();
    }
}

impl locks::Mutex for Mutex {
    fn new(_: &Plan) -> Self {
        Self::default()
    }

    fn call(&self, section: impl FnOnce()) {
        self.lock();
        section();
        self.unlock();
    }
}
