//! The simulated machine. Each thread is a coroutine, and each core has a clock.
//!
//! The core with the earliest clock runs. Its thread may get ahead of the others while it touches
//! nothing that they can see, and otherwise waits for them to catch up. So every shared event
//! happens in the order of simulated time, and a seed fixes the whole run.
//!
//! Each module uses only those before it: `state`, `scheduler`, `polling`, `caches`, `futex`, `calls`.

mod address_space;
mod caches;
mod calls;
mod futex;
mod measure;
mod polling;
mod scheduler;
mod state;

use corosensei::{Coroutine, Yielder};
use rlock_core::sys;

pub use address_space::place;
pub use caches::{access, update};
pub use measure::{completed, is_running, report, waited_since};
pub use polling::pause_uncounted;
pub use scheduler::work;
pub use state::catch_up;

use crate::machine::{Machine, Time, US};
use state::{Agenda, Core, Tally, World, world};

/// Threads start at random within this time.
const STAGGER: Time = 20 * US;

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
        tally: Tally::new(options.length, options.most_steps),
        yielder: std::ptr::null(),
        random,
    };
    state::install(world);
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
