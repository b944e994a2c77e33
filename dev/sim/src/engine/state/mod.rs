//! All the state of the simulated machine. The engine's other modules change it.

mod agenda;
mod cores;
mod futexes;
mod lines;
mod poll;
mod tally;

use std::cell::{OnceCell, RefCell, RefMut};

use corosensei::Yielder;

pub use agenda::{Agenda, NEVER};
pub use cores::{Core, Thread};
pub use futexes::{Bucket, Futexes, Sleeper};
pub use lines::{Caches, LineId};
pub use tally::{Tally, WARM_UP};

use crate::machine::{JITTER, Machine, Time};

pub struct World {
    pub machine: Machine,
    pub random: fastrand::Rng,
    pub counted_turns: u32,
    pub every_poll: bool,
    /// Once set, memory accesses cost nothing, so the workload can check its data.
    pub is_over: bool,
    /// The core that is running, its thread, and its clock.
    pub core: usize,
    pub thread: usize,
    pub now: Time,
    pub agenda: Agenda,
    pub cores: Vec<Core>,
    pub threads: Vec<Thread>,
    pub caches: Caches,
    pub futexes: Futexes,
    pub tally: Tally,
    /// The running coroutine's way back to the engine's main loop.
    pub yielder: *const Yielder<(), ()>,
}

struct Global(OnceCell<RefCell<World>>);

// SAFETY: the process has one real thread.
unsafe impl Sync for Global {}

static WORLD: Global = Global(OnceCell::new());

/// Must be dropped before the thread suspends.
pub fn world() -> RefMut<'static, World> {
    WORLD.0.get().expect("booted").borrow_mut()
}

pub fn install(world: World) {
    assert!(WORLD.0.set(RefCell::new(world)).is_ok(), "one run for each process");
}

impl World {
    /// `time`, with random jitter.
    pub fn vary(&mut self, time: Time) -> Time {
        let most = time / JITTER;
        if most == 0 { time } else { time - most + self.random.u64(..=2 * most) }
    }

    /// Passes time in which the thread cannot be preempted.
    pub fn spend(&mut self, time: Time) {
        self.now += self.vary(time);
    }
}

/// Returns when something has put this thread's core on the agenda, and that time has come.
pub fn suspend() {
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
