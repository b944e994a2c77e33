//! How a record describes a lock.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
// A whole word: as a byte and padding, each lock call would stall on store forwarding to copy it.
#[repr(u64)]
pub enum Kind {
    Mutex,
    RwLock,
    Spin,
    Ticket,
    FutexMutex,
    /// An `rlock_any_t`.
    Any,
    Cond,
    Semaphore,
    Barrier,
    Once,
    Join,
    WaitGroup,
    Event,
    Queue,
    /// A cond's `destroy`, which waits until the cond has no waiters.
    CondDestroy,
}

impl Kind {
    pub const ALL: [Self; 15] = {
        use Kind::*;
        [
            Mutex,
            RwLock,
            Spin,
            Ticket,
            FutexMutex,
            Any,
            Cond,
            Semaphore,
            Barrier,
            Once,
            Join,
            WaitGroup,
            Event,
            Queue,
            CondDestroy,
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

/// The parts of [`What::serial`].
pub struct Serial;

impl Serial {
    /// Processes share the lock. Any other is copied by `fork`.
    pub const SHARED: u32 = 1 << 31;
    /// The end of its holder releases the lock.
    pub const ROBUST: u32 = 1 << 30;
    /// The lock refuses an unlock by any thread but its holder.
    pub const OWNED: u32 = 1 << 29;
    /// A count, which wraps around. It is never 0, nor all ones.
    pub const NUMBER: u32 = Self::OWNED - 1;
    /// The whole serial of a lock that the checker leaves alone. One that passes between threads
    /// is a semaphore, to which order does not apply.
    pub const UNCHECKED: u32 = u32::MAX;
}

/// A lock, and the label of the stack that used it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Use {
    pub address: u64,
    pub what: What,
    /// A label. The checker numbers the stacks that came through its log from above every label.
    pub stack: u32,
}

impl Use {
    pub const WORDS: usize = 3;

    pub fn pack(self) -> [u64; Self::WORDS] {
        [self.address, self.what.pack(), self.stack.into()]
    }

    pub fn unpack([address, what, stack]: [u64; Self::WORDS]) -> Option<Self> {
        Some(Self { address, what: What::unpack(what)?, stack: (stack as u16).into() })
    }
}
