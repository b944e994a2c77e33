//! Follows the waits that are under way, to notice a deadlock and to count those that never end.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use rlock_core::sys::ticks;
use rlock_record::format::{Recording, Thread, Threads, Use, What};

use super::findings;

pub const PERIOD: Duration = Duration::from_millis(100);
/// A wait is long after this many looks. Until then, another thread may be about to unlock.
const LOOKS_UNTIL_LONG: u32 = 10;

/// A thread in a wait.
#[derive(Clone)]
pub struct Stuck {
    pub process: u32,
    pub thread: u32,
    pub image: u64,
    pub wanted: Use,
    /// With the return addresses that took each.
    pub held: Vec<(u64, What, Vec<u64>)>,
    /// The wait has no time-out, and is long or outlasted its process.
    pub is_hopeless: bool,
    pub lock: u16,
    pub holder_site: u16,
    pub ticks: u64,
}

#[derive(Clone, Copy)]
struct Sighting {
    looks: u32,
    last_alive: u64,
    is_alive: bool,
}

pub struct Watch {
    file: &'static Recording,
    /// By the thread's key and the start of its wait.
    sightings: HashMap<(u64, u64), Sighting>,
    last_look: u64,
    /// The waits as they were when a deadlock was found.
    deadlock: Option<Vec<Stuck>>,
}

impl Watch {
    pub fn new(file: &'static Recording) -> Self {
        Self { file, sightings: HashMap::new(), last_look: ticks(), deadlock: None }
    }

    fn waits(&self) -> impl Iterator<Item = ((u64, u64), &'static Thread)> + use<> {
        let threads = self.file.threads.all();
        threads.map(|(key, thread)| ((key, thread.waiting.since.get()), thread)).filter(is_waiting)
    }

    pub fn look(&mut self) {
        let now = ticks();
        let sight = |wait @ (key, since): (u64, u64)| {
            let first = Sighting { looks: 0, last_alive: since, is_alive: true };
            let mut sighting = self.sightings.get(&wait).copied().unwrap_or(first);
            let (process, thread) = Threads::ids(key);
            sighting.is_alive =
                sighting.is_alive && Path::new(&format!("/proc/{process}/task/{thread}")).exists();
            if sighting.is_alive {
                (sighting.looks, sighting.last_alive) = (sighting.looks + 1, now);
            }
            (wait, sighting)
        };
        self.sightings = self.waits().map(|(wait, _)| sight(wait)).collect();
        self.last_look = now;
    }

    /// The process and one thread of a deadlock, as of the last look.
    pub fn deadlocked_process(&mut self) -> Option<(u32, u32)> {
        let is_long = |sighting: &Sighting| sighting.is_alive && sighting.looks > LOOKS_UNTIL_LONG;
        if self.deadlock.is_some() || !self.sightings.values().any(is_long) {
            return None;
        }
        let stuck = self.stuck(is_long);
        let first = &stuck[findings::deadlocks(&stuck).first()?[0].0];
        let ids = (first.process, first.thread);
        self.deadlock = Some(stuck);
        Some(ids)
    }

    /// The waits that had not ended when the program did.
    pub fn finish(mut self) -> Vec<Stuck> {
        if let Some(stuck) = self.deadlock {
            return stuck;
        }
        let before = self.last_look;
        self.look();
        // A thread that has gone since the look before went with the program.
        for sighting in self.sightings.values_mut().filter(|seen| seen.last_alive >= before) {
            sighting.last_alive = self.last_look;
        }
        self.stuck(|sighting| !sighting.is_alive || sighting.looks > LOOKS_UNTIL_LONG)
    }

    fn stuck(&self, is_hopeless: impl Fn(&Sighting) -> bool) -> Vec<Stuck> {
        let copy = |(wait @ (key, since), place): ((u64, u64), &Thread)| {
            let (sighting, waiting) = (self.sightings.get(&wait)?, &place.waiting);
            let (process, thread) = Threads::ids(key);
            let held = (place.held())
                .map(|(hold, what)| (hold.address.get(), what, hold.frames().collect()));
            let stuck = Stuck {
                process,
                thread,
                image: waiting.image.get(),
                wanted: Use {
                    address: waiting.address.get(),
                    what: What::unpack(waiting.what.get())?,
                    stack: waiting.stack.get() as u16,
                },
                held: held.collect(),
                is_hopeless: waiting.has_time_out.get() == 0 && is_hopeless(sighting),
                lock: waiting.lock.get() as u16,
                holder_site: waiting.site.get() as u16,
                ticks: sighting.last_alive.saturating_sub(since),
            };
            // Otherwise the thread moved on while we copied.
            (waiting.since.get() == since).then_some(stuck)
        };
        self.waits().filter_map(copy).collect()
    }
}

fn is_waiting(((_, since), _): &((u64, u64), &Thread)) -> bool {
    *since != 0
}
