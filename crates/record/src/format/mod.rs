//! The shared file. It starts as zeros, never grows, and takes memory only where it is written.
//!
//! It is private to one build of rlock: [`MAGIC`] changes with the layout. The program can
//! scribble on it, so a reader checks every index. Times are in `rlock_core::sys::ticks`.

mod check;
mod holds;
mod log;
mod other_waits;
mod tables;
mod thread;
mod timeline;

pub use check::{Checker, Event, Limit, Serial};
pub use holds::{HOLD_TIMES, HoldTimes, Holder, LANES, Lane, OPEN_HOLDS, OpenHold};
pub use log::{Log, Record};
pub use other_waits::{MEETINGS, Meeting, OTHER_ROWS, OtherParty, OtherRow, SEVERAL};
pub use tables::{Index, List, Peak, Store, Word, mix};
pub use thread::{Hold, Retake, THREADS, Thread, Threads, Waiting};
pub use timeline::{Activity, INTERVALS, Interval, SHORTEST_INTERVAL, Timeline};

/// The variable that holds the file's path.
pub const VARIABLE: &str = "RLOCK_RECORDING";
/// The file's name, as /proc shows it.
pub const FILE_NAME: &core::ffi::CStr = c"rlock-recording";
/// How long a recording that an observer asked for goes on without word from it.
pub const LEASE: u64 = 1_000_000_000;
pub const MAGIC: u64 = u64::from_le_bytes(*b"rlockr\0\x06");

/// Bits of [`Recording::modes`].
pub const PROFILE: u64 = 1;
pub const CHECK: u64 = 2;

/// Frames kept of a full stack, and of a brief one: a lock's origin, or where a held one was taken.
pub const FRAMES: usize = 32;
pub const BRIEF_FRAMES: usize = 8;
pub const NAME_BYTES: usize = 120;

/// Entries of `labels` and `locks` go by their index plus one, in 16 bits.
pub const LABELS: usize = 0xfffe;
pub const LOCKS: usize = 0xffff;
pub const ROWS: usize = 1 << 17;
pub const SPINS: usize = 1 << 14;
pub const MAPPINGS: usize = 1 << 14;
/// The id of a label that found no room.
pub const NO_LABEL: u16 = 0xffff;

#[repr(C)]
pub struct Recording {
    pub magic: Word,
    pub modes: Word,
    pub started: Word,
    /// When the recording stops, if an observer asked for it; otherwise 0.
    pub lease: Word,
    /// Copies of the library that have mapped the file.
    pub attached: Word,
    /// By [`Kind`], for mutexes and rwlocks: set if some process left those to libc, unobserved.
    pub unseen: [Word; 2],
    /// Set if Python's locks are recorded; and if some threads are greenlets, with ids of their own.
    pub sees_python: Word,
    pub has_stand_ins: Word,
    pub dropped: Dropped,
    /// Stacks, as an image and then return addresses; texts, as [`TEXT`] and then padded bytes.
    pub labels: Store<LABELS, { 1 << 20 }>,
    pub mappings_used: Word,
    pub mappings: [Mapping; MAPPINGS],
    /// The locks that someone has waited for.
    pub lock_index: Index<LOCKS>,
    pub locks: [Contended; LOCKS],
    pub row_index: Index<ROWS>,
    pub rows: [Row; ROWS],
    pub spin_index: Index<SPINS>,
    pub spins: [Spins; SPINS],
    /// For each of `locks`: its holder, and how its holds are sampled.
    pub holders: [Holder; LOCKS],
    pub plans: [Word; LOCKS],
    pub hold_times_used: Word,
    pub hold_times: [HoldTimes; HOLD_TIMES],
    pub lanes: [Lane; LANES],
    pub other_index: Index<OTHER_ROWS>,
    pub other_rows: [OtherRow; OTHER_ROWS],
    pub meetings: [Meeting; MEETINGS],
    pub timeline: Timeline,
    pub checker: Checker,
    pub threads: Threads,
}

impl Recording {
    pub fn mappings_in_use(&self) -> &[Mapping] {
        &self.mappings[..MAPPINGS.min(self.mappings_used.get() as usize)]
    }

    pub fn hold_times_in_use(&self) -> &[HoldTimes] {
        &self.hold_times[..HOLD_TIMES.min(self.hold_times_used.get() as usize)]
    }
}

/// The first word of a text. No image has this number.
pub const TEXT: u64 = u64::MAX;

/// For a name that came after the lock had its own `label`: the list in `labels` whose one spare word
/// is the name's label.
pub fn late_name_key(address: u64, label: u16) -> impl List {
    [TEXT - 1, address, label.into()].into_iter()
}

/// What found no room.
#[repr(C, align(64))]
pub struct Dropped {
    pub waits: Word,
    pub wait_ticks: Word,
    pub other_waits: Word,
    pub stacks: Word,
    pub events: Word,
    pub acquires: Word,
}

/// A range of code. An image is an address space from one `exec` to the next, with its forks.
#[repr(C)]
pub struct Mapping {
    /// Written last.
    pub image: Word,
    pub start: Word,
    pub end: Word,
    pub offset: Word,
    /// A label.
    pub path: Word,
}

/// A lock that has made a thread wait, in one process.
#[repr(C, align(64))]
pub struct Contended {
    pub process: Word,
    pub image: Word,
    pub address: Word,
    pub what: Word,
    /// Waiting that no holder has been charged with; see `recorder/profile.rs`.
    pub debt: Word,
    /// Waits that have begun since the last charge.
    pub arrivals: Word,
    /// The row that was charged last, plus one.
    pub last_row: Word,
    /// A sampled wait that no unlock has seen yet; see `recorder/spins.rs`.
    pub sample: Word,
}

/// The waiting that one stack did, or caused, on one lock.
#[repr(C, align(64))]
pub struct Row {
    /// A [`Party`].
    pub party: Word,
    pub waits: Word,
    pub ticks: Word,
    pub longest: Peak,
    /// What its samples stand for. The lock's [`Spins`] are shared out in proportion to these.
    pub sampled_waits: Word,
    pub sampled_ticks: Word,
}

/// Whose a row is.
#[derive(Clone, Copy)]
pub struct Party {
    pub lock: u16,
    pub is_holder: bool,
    /// A label. For a holder, the stack at its unlock.
    pub stack: u16,
    /// A label, for a holder: the one frame that locked.
    pub site: u16,
}

impl Party {
    pub fn pack(self) -> u64 {
        let parts = [self.lock, self.is_holder.into(), self.stack, self.site];
        parts.into_iter().fold(0, |word, part| word << 16 | u64::from(part))
    }

    pub fn unpack(word: u64) -> Self {
        let [lock, is_holder, stack, site] = [48, 32, 16, 0].map(|shift| (word >> shift) as u16);
        Self { lock, is_holder: is_holder != 0, stack, site }
    }
}

/// One thread's waits for one mutex that ended in a spin, and are in no row.
#[repr(C, align(64))]
pub struct Spins {
    pub lock: Word,
    pub waits: Word,
    pub ticks: Word,
    pub longest: Peak,
    /// Waits of any length that have begun, as of now and of the last sample.
    pub begun: Word,
    pub last_sample: Word,
    /// The value of `begun` at which the next sample is due.
    pub next_sample: Word,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
// A whole word: copying the padding after a byte stalls every lock call.
#[repr(u64)]
pub enum Kind {
    Mutex,
    RwLock,
    Spin,
    Ticket,
    FutexMutex,
    Cond,
    Semaphore,
    Barrier,
    Once,
    Join,
    WaitGroup,
    Event,
    Queue,
}

impl Kind {
    pub const ALL: [Self; 13] = {
        use Kind::*;
        [
            Mutex, RwLock, Spin, Ticket, FutexMutex, Cond, Semaphore, Barrier, Once, Join,
            WaitGroup, Event, Queue,
        ]
    };

    /// Whether it has holders.
    pub fn is_lock(self) -> bool {
        (self as u64) < Self::Cond as u64
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    Exclusive,
    Shared,
    /// A read lock that queues behind waiting writers.
    SharedBehindWriters,
}

/// A lock and how it is used, in one word that is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct What {
    /// With the address, tells a lock from all that came before. Only the checker gives them out.
    pub serial: u32,
    /// Its name, or else the stack of its first use.
    pub label: u16,
    pub kind: Kind,
    pub access: Access,
}

impl What {
    #[inline]
    pub fn pack(self) -> u64 {
        let small = 1 << 8 | (self.kind as u64) << 2 | self.access as u64;
        u64::from(self.serial) << 32 | u64::from(self.label) << 16 | small
    }

    /// The serial in a packed word.
    #[inline]
    pub fn serial_in(word: u64) -> u32 {
        (word >> 32) as u32
    }

    #[inline]
    pub fn unpack(word: u64) -> Option<Self> {
        use Access::*;
        let kind = *Kind::ALL.get(word as usize >> 2 & 15)?;
        let access = *[Exclusive, Shared, SharedBehindWriters].get(word as usize & 3)?;
        let (serial, label) = (Self::serial_in(word), (word >> 16) as u16);
        (word != 0).then_some(Self { serial, label, kind, access })
    }
}

/// A lock, and the label of the stack that used it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Use {
    pub address: u64,
    pub what: What,
    pub stack: u16,
}

impl Use {
    pub const WORDS: usize = 3;

    pub fn pack(self) -> [u64; Self::WORDS] {
        [self.address, self.what.pack(), self.stack.into()]
    }

    pub fn unpack([address, what, stack]: [u64; Self::WORDS]) -> Option<Self> {
        Some(Self { address, what: What::unpack(what)?, stack: stack as u16 })
    }
}
