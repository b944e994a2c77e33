//! The simulated machine. Each thread is a coroutine, and each core has a clock.
//!
//! The core with the earliest clock runs. Its thread may get ahead of the others while it touches
//! nothing that they can see, and otherwise waits for them to catch up. So every shared event
//! happens in the order of simulated time, and a seed fixes the whole run.

mod address_space;
mod agenda;
mod caches;
mod calls;
mod futex;
mod polling;
mod scheduler;
mod tally;

use std::cell::{OnceCell, RefCell, RefMut};

use corosensei::{Coroutine, Yielder};
use rlock_core::sys;

pub use address_space::place;
pub use caches::{access, update};
pub use polling::pause_uncounted;
pub use scheduler::work;
pub use tally::{completed, is_running, report, waited_since};

use crate::machine::{JITTER, MS, Machine, Time, US};
use agenda::Agenda;
use scheduler::{Core, Thread};

const NEVER: Time = Time::MAX >> 8;
/// Threads start at random within this time.
const STAGGER: Time = 20 * US;
/// A run has hung once no operation completes in this long, or in this many steps.
const HUNG_AFTER: Time = 100_000 * MS;
const HUNG_AFTER_STEPS: u64 = 100_000_000;

pub struct Options {
    pub seed: u64,
    /// The run ends after this much simulated time or this many steps, whichever is first.
    pub length: Time,
    pub most_steps: u64,
    /// No polling loop that counts its turns has more than this many.
    pub counted_turns: u32,
    /// Skips no turn of a polling loop: slow, and only for checking `polling.rs`.
    pub every_poll: bool,
}

struct World {
    machine: Machine,
    random: fastrand::Rng,
    counted_turns: u32,
    every_poll: bool,
    /// From then on memory is free, for the final checks.
    is_over: bool,
    /// The core that is running, its thread, and its clock.
    core: usize,
    thread: usize,
    now: Time,
    agenda: Agenda,
    cores: Vec<Core>,
    threads: Vec<Thread>,
    caches: caches::Caches,
    futexes: futex::Futexes,
    tally: tally::Tally,
    /// The running coroutine's way back to [`run`].
    yielder: *const Yielder<(), ()>,
}

struct Global(OnceCell<RefCell<World>>);

// SAFETY: the process has one real thread.
unsafe impl Sync for Global {}

static WORLD: Global = Global(OnceCell::new());

/// Must be dropped before the thread suspends.
fn world() -> RefMut<'static, World> {
    WORLD.0.get().expect("booted").borrow_mut()
}

pub fn boot(machine: Machine, options: Options) {
    let mut random = fastrand::Rng::with_seed(options.seed);
    let world = World {
        machine,
        counted_turns: options.counted_turns,
        every_poll: options.every_poll,
        is_over: false,
        core: 0,
        thread: 0,
        now: 0,
        // The slot after the cores' is the timers'.
        agenda: Agenda::new(machine.cores + 1),
        cores: (0..machine.cores).map(|core| Core::new(&machine, core, &mut random)).collect(),
        threads: Vec::new(),
        caches: Default::default(),
        futexes: Default::default(),
        tally: tally::Tally::new(&options),
        yielder: std::ptr::null(),
        random,
    };
    assert!(WORLD.0.set(RefCell::new(world)).is_ok(), "one run for each process");
}

/// Runs `body` on each of `threads` threads, which it is given the number of, until all return.
pub fn run(threads: usize, body: impl Fn(usize) + Copy + 'static) -> Result<(), String> {
    let start = |index| {
        world().spawn();
        let thread = move |yielder: &Yielder<(), ()>, ()| {
            world().yielder = yielder;
            work(random_below(STAGGER));
            body(index);
            scheduler::exit();
        };
        // Never dropped: a thread that hung cannot be unwound.
        Ok(Box::leak(Box::new(Coroutine::with_stack(address_space::stack(index)?, thread))))
    };
    let mut coroutines = (0..threads).map(start).collect::<Result<Vec<_>, String>>()?;
    // SAFETY: the process has one real thread.
    unsafe { sys::install(&calls::Calls) };
    loop {
        let Some(thread) = world().next_to_run() else { break };
        coroutines[thread].resume(());
    }
    world().is_over = true;
    match coroutines.iter().filter(|coroutine| !coroutine.done()).count() {
        0 => Ok(()),
        stuck => Err(format!("deadlock: {stuck} of {threads} threads sleep with no wake to come")),
    }
}

impl World {
    fn next_to_run(&mut self) -> Option<usize> {
        loop {
            let (time, slot) = self.agenda.pop()?;
            self.now = time;
            if slot == self.machine.cores {
                self.fire_timer();
                continue;
            }
            self.core = slot;
            if let Some(thread) = self.cores[slot].current.or_else(|| self.dispatch()) {
                self.thread = thread;
                return Some(thread);
            }
        }
    }

    /// About `time`.
    fn vary(&mut self, time: Time) -> Time {
        let most = time / JITTER;
        if most == 0 { time } else { time - most + self.random.u64(..=2 * most) }
    }

    /// Passes time in which the thread cannot be preempted.
    fn spend(&mut self, time: Time) {
        self.now += self.vary(time);
    }
}

/// Returns when something has put this thread's core on the agenda, and that time has come.
fn suspend() {
    let yielder = world().yielder;
    // SAFETY: it is the running coroutine's, and lives as long.
    unsafe { (*yielder).suspend(()) };
    world().yielder = yielder;
}

/// Lets everything happen that comes before this core's clock.
pub fn catch_up() {
    let mut w = world();
    let (core, now) = (w.core, w.now);
    if now > w.agenda.first() {
        w.agenda.set(core, now);
        drop(w);
        suspend();
    }
}

// What workloads may know, at no cost in simulated time.

pub fn now() -> Time {
    world().now
}

pub fn random_below(limit: u64) -> u64 {
    world().random.u64(..limit.max(1))
}

/// The socket or die that this thread is on.
pub fn current_node() -> usize {
    let w = world();
    w.core / w.machine.node_size
}

pub fn current_thread() -> usize {
    world().thread
}

pub fn has_core(thread: usize) -> bool {
    let w = world();
    w.cores[w.threads[thread].core].current == Some(thread)
}
