//! A copy of what one thread held and waited for at one moment.

use rlock_record::format::{Use, What};

use crate::process::Task;

/// A wait counts as long after this many polls. Before that, another thread may be about to unlock.
pub(super) const POLLS_UNTIL_LONG: u32 = 10;

/// A thread that holds locks or waits.
#[derive(Clone)]
pub struct ThreadSnapshot {
    /// Its key in the recording, and the ids in that key, which are those that the program sees.
    pub key: u64,
    pub process: u32,
    pub thread: u32,
    /// Its ids in our /proc, if the last poll found it alive.
    pub task: Option<Task>,
    pub held: Vec<Held>,
    pub wait: Option<Wait>,
    /// The number of the first poll that found the thread gone. `None` if it is alive, or ended
    /// during a wait.
    pub ended: Option<u64>,
}

impl ThreadSnapshot {
    /// Whether this thread ended well before `wait` was last seen. If not, the two may just have
    /// ended together, with their process.
    pub fn ended_during(&self, wait: &Wait) -> bool {
        self.ended.is_some_and(|poll| poll + u64::from(POLLS_UNTIL_LONG) / 2 <= wait.last_poll)
    }
}

/// A lock that a thread holds.
#[derive(Clone)]
pub struct Held {
    pub address: u64,
    pub what: What,
    /// The stack that acquired it, as return addresses.
    pub frames: Vec<u64>,
}

/// A wait in progress.
#[derive(Clone)]
pub struct Wait {
    pub image: u64,
    pub wanted: Use,
    pub awaited: Awaited,
    /// Whether it has lasted for more than `POLLS_UNTIL_LONG` polls.
    pub is_long: bool,
    /// The number of the last poll that saw the thread alive in this wait, or 0 if none did.
    pub last_poll: u64,
    pub has_timeout: bool,
    /// Whether it may be part of a hang: it has no time-out, and either is long, or is for a lock
    /// and lasted until its process ended.
    pub may_hang: bool,
    /// The thread that held the lock when the wait began, or 0 if unknown.
    pub holder_thread: u32,
    /// The lock's id in the profile, or 0.
    pub lock: u16,
    /// The label of the stack at which the holder locked, or 0.
    pub holder_site: u16,
    /// When it began, and its length.
    pub since: u64,
    pub ticks: u64,
}

impl Wait {
    /// The label of its stack.
    pub fn stack(&self) -> u16 {
        self.wanted.stack as u16
    }
}

/// What must happen for a wait to end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    Lock,
    /// That thread must end (a join), or finish running a `once` routine.
    Thread(u32),
    /// A cond must be signalled, and then the mutex with this address and serial released.
    SignalAndLock(u64, u32),
    /// Something that any thread could do, such as a semaphore's post.
    Signal,
}
