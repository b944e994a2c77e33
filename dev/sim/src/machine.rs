//! Every parameter of the model. docs/internals/simulation.md gives the source of each.
//!
//! They are fixed. A change needs a reason other than rlock's score.

/// In picoseconds.
pub type Time = u64;
pub const NS: Time = 1_000;
pub const US: Time = 1_000 * NS;
pub const MS: Time = 1_000 * US;

/// A set of cores, one bit for each.
pub type Cores = u128;
pub const MOST_CORES: usize = Cores::BITS as usize;

/// A load or store whose cache line is already in this core.
pub const HIT: Time = NS / 2;
/// How soon after one reader a shared cache line can be sent to the next.
pub const NEXT_READER: Time = 5 * NS;
/// How many cache lines the prefetcher fetches at once during a scan of an array.
pub const PREFETCH_DEPTH: u64 = 8;
/// Transfers, work and the kernel's times vary by up to one part in this many, either way.
pub const JITTER: u64 = 10;

/// The scheduler takes a core back at its first tick after the slice.
pub const TICK: Time = 4 * MS;
/// The slice on one core. It grows by as much with each doubling, up to eight cores.
pub const BASE_SLICE: Time = 700 * US;
/// How late a time-out is.
pub const TIMER_SLACK: Time = 50 * US;

#[derive(Clone, Copy)]
pub struct Processor {
    /// An atomic instruction whose cache line is already in this core.
    pub exchange: Time,
    pub pause: Time,
    pub read_ticks: Time,
    /// How long one of `sys::ticks` lasts.
    pub tick: Time,
}

#[derive(Clone, Copy)]
pub struct Kernel {
    /// Entering and leaving.
    pub system_call: Time,
    /// What a waker pays for a thread that it sends to an idle core.
    pub wake_idle: Time,
    /// And for one that it queues on a busy core.
    pub wake_busy: Time,
    /// From then until the idle core starts to switch.
    pub leave_idle: Time,
    pub switch: Time,
    /// What a `membarrier` costs its caller, and each running thread.
    pub membarrier: Time,
    pub interrupt: Time,
}

#[derive(Clone, Copy)]
pub struct Machine {
    pub cores: usize,
    /// How many cores share a last-level cache: a socket, or a die.
    pub node_size: usize,
    /// The time to move a cache line within a node, and between nodes.
    pub near: Time,
    pub far: Time,
    pub processor: Processor,
    pub kernel: Kernel,
}

const SERVER: Processor =
    Processor { exchange: 5_500, pause: 30 * NS, read_ticks: 10 * NS, tick: NS };
const BARE_METAL: Kernel = Kernel {
    system_call: 300 * NS,
    wake_idle: 700 * NS,
    wake_busy: 400 * NS,
    leave_idle: 3_000 * NS,
    switch: 1_000 * NS,
    membarrier: 11 * US,
    interrupt: 2 * US,
};

/// Typical of the benchmark's virtual machine. The calibration replaces them with what it measures.
const HOST: Processor =
    Processor { exchange: 3_200, pause: 32 * NS, read_ticks: 13 * NS, tick: 1_227 };
const VIRTUAL: Kernel = Kernel {
    system_call: 800 * NS,
    wake_idle: 3_500 * NS,
    wake_busy: 1_000 * NS,
    leave_idle: 4_400 * NS,
    switch: 1_600 * NS,
    ..BARE_METAL
};

/// Ends the name of a machine on which a wake to an idle core takes twice as long.
const SLOW_WAKES: &str = "-slow-wakes";

impl Machine {
    pub fn named(name: &str, cores: usize) -> Result<Self, String> {
        if let Some(usual) = name.strip_suffix(SLOW_WAKES) {
            let mut machine = Self::named(usual, cores)?;
            machine.kernel.wake_idle *= 2;
            machine.kernel.leave_idle *= 2;
            return Ok(machine);
        }
        let (node_size, near, far, processor, kernel) = match name {
            "one-socket" => (cores, 46, 46, SERVER, BARE_METAL),
            "two-sockets" => (cores.div_ceil(2), 51, 108, SERVER, BARE_METAL),
            "chiplets" => (8, 23, 107, SERVER, BARE_METAL),
            // For the calibration: the machine of folly's table, and the one that we measure on.
            "broadwell" => (cores.div_ceil(2), 44, 118, SERVER, BARE_METAL),
            "host" => (cores, 23, 23, HOST, VIRTUAL),
            _ => return Err(format!("there is no machine {name}")),
        };
        Ok(Self { cores, node_size, near: near * NS, far: far * NS, processor, kernel })
    }

    /// What the calibration measures on a real machine, by the name of its setting.
    pub fn costs(&mut self) -> [(&'static str, &mut Time); 10] {
        let Self { near, processor, kernel, .. } = self;
        [
            ("transfer", near),
            ("exchange", &mut processor.exchange),
            ("pause", &mut processor.pause),
            ("read-ticks", &mut processor.read_ticks),
            ("tick", &mut processor.tick),
            ("system-call", &mut kernel.system_call),
            ("switch", &mut kernel.switch),
            ("wake-busy", &mut kernel.wake_busy),
            ("wake-idle", &mut kernel.wake_idle),
            ("leave-idle", &mut kernel.leave_idle),
        ]
    }

    pub fn slice(&self) -> Time {
        BASE_SLICE * u64::from(1 + self.cores.min(8).ilog2())
    }

    pub fn all(&self) -> Cores {
        Cores::MAX >> (MOST_CORES - self.cores)
    }

    /// The cores of the node that `core` is in.
    pub fn node_of(&self, core: usize) -> Cores {
        let node = Cores::MAX >> (MOST_CORES - self.node_size);
        node << (core - core % self.node_size) & self.all()
    }
}

pub fn members(mut cores: Cores) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (cores != 0).then(|| cores.trailing_zeros() as usize)?;
        cores &= cores - 1;
        Some(first)
    })
}
