//! Follows the waits that are under way, and the threads that end with a place in the recording.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;
use std::time::Duration;

use rlock_core::sys::ticks;
use rlock_record::format::{Kind, Recording, THREADS, Thread, Threads, Use, What};

pub const PERIOD: Duration = Duration::from_millis(100);
/// A wait is long after this many looks. Until then, another thread may be about to unlock.
const LOOKS_UNTIL_LONG: u32 = 10;
const MOST_ABANDONED: usize = 1 << 16;

/// A thread that holds or waits.
#[derive(Clone)]
pub struct Seen {
    pub process: u32,
    pub thread: u32,
    pub held: Vec<Held>,
    pub wait: Option<Wait>,
    /// The first look that found it gone, unless it went in a wait.
    pub ended: Option<u64>,
}

impl Seen {
    /// Whether it ended well before the last sight of `wait`, and so not with the whole process.
    pub fn ended_during(&self, wait: &Wait) -> bool {
        self.ended.is_some_and(|look| look + u64::from(LOOKS_UNTIL_LONG) / 2 <= wait.last_look)
    }
}

#[derive(Clone)]
pub struct Held {
    pub address: u64,
    pub what: What,
    /// The return addresses that took it.
    pub frames: Vec<u64>,
}

#[derive(Clone)]
pub struct Wait {
    pub image: u64,
    pub wanted: Use,
    pub awaited: Awaited,
    pub is_long: bool,
    /// The last look that found it under way.
    pub last_look: u64,
    /// The wait has no time-out, and is long; or it is for a lock, and outlasted its process.
    pub is_hopeless: bool,
    /// For a lock: the thread that had it when the wait began, or 0 if it does not say.
    pub taken_by: u32,
    pub lock: u16,
    pub holder_site: u16,
    pub ticks: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    Lock,
    /// A join, or a `once` that this thread is running.
    Thread(u32),
    /// A cond's signal, and then the mutex with this address and serial.
    SignalAndLock(u64, u32),
    /// What any thread might do.
    Signal,
}

#[derive(Clone, Copy)]
struct Sighting {
    looks: u32,
    last_look: u64,
    last_alive: u64,
    is_alive: bool,
}

pub struct Monitor {
    file: &'static Recording,
    /// By the thread's key and the start of its wait.
    sightings: HashMap<(u64, u64), Sighting>,
    /// How many looks there have been, and the time of the last.
    looks: u64,
    last_look: u64,
    /// The keys of the threads that have ended and still have a place, and the look that saw it.
    ended: HashMap<u64, u64>,
    /// The threads whose places have been freed: those that waited, and those that only held.
    abandoned: Vec<Seen>,
    dead_holders: Vec<Seen>,
}

impl Monitor {
    pub fn new(file: &'static Recording) -> Self {
        let (sightings, ended, abandoned, dead_holders) = Default::default();
        Self { file, sightings, looks: 0, last_look: ticks(), ended, abandoned, dead_holders }
    }

    pub fn poll(&mut self) {
        let now = ticks();
        self.looks += 1;
        let sight = |wait @ (key, since): (u64, u64)| {
            let first = Sighting { looks: 0, last_look: 0, last_alive: since, is_alive: true };
            let mut sighting = self.sightings.get(&wait).copied().unwrap_or(first);
            sighting.is_alive = sighting.is_alive && exists(self.file, key);
            if sighting.is_alive {
                (sighting.looks, sighting.last_alive) = (sighting.looks + 1, now);
                sighting.last_look = self.looks;
            }
            (wait, sighting)
        };
        let waits = self.file.threads.all().map(|(key, thread)| (key, thread.waiting.since.get()));
        self.sightings = waits.filter(|&(_, since)| since != 0).map(sight).collect();
        self.last_look = now;
    }

    /// Frees the places of threads that ended while they held or waited. Follows a look.
    pub fn evict_ended(&mut self) {
        let threads = &self.file.threads;
        let is_crowded = threads.all().count() > THREADS / 4;
        let ended = threads.all().filter(|&(key, _)| !exists(self.file, key));
        let mut kept = HashMap::new();
        for (key, thread) in ended {
            // While its process lives, another thread may yet unlock or destroy what it held.
            let process = Threads::ids(key).0;
            let is_left = Path::new(&format!("/proc/{process}")).exists();
            let matters = is_left && threads.in_use(thread).next().is_some();
            if !self.ended.contains_key(&key) || (matters && !is_crowded) {
                kept.insert(key, self.ended.get(&key).copied().unwrap_or(self.looks));
                continue;
            }
            let seen = self.copy(key, thread, true);
            match &seen.wait {
                Some(wait) if self.abandoned.len() >= MOST_ABANDONED => {
                    self.file.dropped.waits.add(1);
                    self.file.dropped.wait_ticks.add(wait.ticks);
                }
                Some(_) => self.abandoned.push(seen),
                None => {
                    if self.dead_holders.len() >= MOST_ABANDONED {
                        self.dead_holders.drain(..MOST_ABANDONED / 2);
                    }
                    self.dead_holders.push(seen);
                }
            }
            threads.evict(thread);
        }
        self.ended = kept;
    }

    /// The threads as of the last look, if one has waited long for a lock or a thread.
    pub fn if_any_waits_long(&self) -> Option<Vec<Seen>> {
        let is_long = |(key, thread): (u64, &Thread)| {
            let wait = self.wait(key, thread, false);
            wait.is_some_and(|wait| wait.is_long && wait.awaited != Awaited::Signal)
        };
        self.file.threads.all().any(is_long).then(|| self.threads(false))
    }

    /// The threads of a program that is running.
    pub fn snapshot(&mut self) -> Vec<Seen> {
        self.poll();
        self.threads(false)
    }

    /// The threads with these keys, as if each had waited long for that lock. A thread's first
    /// wait counts.
    pub fn as_if_waiting(&self, waits: impl Iterator<Item = (u64, Use)>) -> Vec<Seen> {
        let mut keys = HashSet::new();
        let suppose = |(key, wanted): (u64, Use)| {
            let ((process, thread), place) = (Threads::ids(key), self.file.threads.find(key));
            let held = place.map(|place| self.copy(key, place, false).held).unwrap_or_default();
            // An interpreter's stacks are the same in every image.
            let (image, last_look, taken_by, lock, holder_site, ticks) = Default::default();
            let (awaited, is_long, is_hopeless) = (Awaited::Lock, true, true);
            let wait = Wait {
                image,
                wanted,
                awaited,
                is_long,
                last_look,
                is_hopeless,
                taken_by,
                lock,
                holder_site,
                ticks,
            };
            Seen { process, thread, held, wait: Some(wait), ended: None }
        };
        waits.filter(|&(key, _)| keys.insert(key)).map(suppose).collect()
    }

    /// The threads as the program left them.
    pub fn finish(mut self) -> Vec<Seen> {
        let before = self.last_look;
        self.poll();
        // A thread that has gone since the look before went with the program.
        for sighting in self.sightings.values_mut().filter(|seen| seen.last_alive >= before) {
            sighting.last_alive = self.last_look;
        }
        self.threads(true)
    }

    fn threads(&self, is_last: bool) -> Vec<Seen> {
        let placed = self.file.threads.all().map(|(key, thread)| self.copy(key, thread, is_last));
        let mut threads = Vec::from_iter(placed);
        threads.extend(self.abandoned.iter().filter(|_| is_last).cloned());
        let waits = threads.iter().filter_map(|thread| thread.wait.as_ref());
        let wanted: HashSet<_> = waits.map(|wait| wait.wanted.what.serial).collect();
        let matters = |it: &&Seen| it.held.iter().any(|held| wanted.contains(&held.what.serial));
        threads.extend(self.dead_holders.iter().filter(matters).cloned());
        threads
    }

    /// If this `is_last`, a wait that outlasted its process counts.
    fn copy(&self, key: u64, place: &Thread, is_last: bool) -> Seen {
        let ((process, thread), since) = (Threads::ids(key), place.waiting.since.get());
        let held = self.file.threads.held(place).map(|(hold, what)| Held {
            address: hold.address.get(),
            what,
            frames: hold.frames().collect(),
        });
        let (held, wait) = (held.collect(), self.wait(key, place, is_last));
        // Otherwise the thread moved on while we copied.
        let wait = wait.filter(|_| place.waiting.since.get() == since);
        let ended = self.ended.get(&key).copied().filter(|_| wait.is_none());
        Seen { process, thread, held, wait, ended }
    }

    fn wait(&self, key: u64, place: &Thread, is_last: bool) -> Option<Wait> {
        let (waiting, since) = (&place.waiting, place.waiting.since.get());
        let sighting = self.sightings.get(&(key, since)).filter(|it| it.is_alive || is_last)?;
        let is_long = sighting.looks > LOOKS_UNTIL_LONG;
        let what = What::unpack(waiting.what.get())?;
        let is_over = is_long || (!sighting.is_alive && what.kind.is_lock());
        Some(Wait {
            image: waiting.image.get(),
            wanted: Use { address: waiting.address.get(), what, stack: waiting.stack.get() as u16 },
            awaited: self.awaited(key, place, what.kind),
            is_long,
            last_look: sighting.last_look,
            is_hopeless: waiting.has_time_out.get() == 0 && is_over,
            taken_by: waiting.other_thread.get() as u32,
            lock: waiting.lock.get() as u16,
            holder_site: waiting.site.get() as u16,
            ticks: sighting.last_alive.saturating_sub(since),
        })
    }

    fn awaited(&self, key: u64, Thread { waiting, retake, .. }: &Thread, kind: Kind) -> Awaited {
        match kind {
            _ if kind.is_lock() => Awaited::Lock,
            Kind::Join => Awaited::Thread(waiting.other_thread.get() as u32),
            // The runner may have started, or changed, since the wait began.
            Kind::Once => {
                let (meeting, tag) = self.file.meeting(Threads::ids(key).0, waiting.address.get());
                let runner = meeting.runner.get();
                if runner >> 32 == tag { Awaited::Thread(runner as u32) } else { Awaited::Signal }
            }
            Kind::Cond | Kind::Queue | Kind::Barrier
                if retake.since.get() == waiting.since.get() =>
            {
                Awaited::SignalAndLock(retake.address.get(), What::serial_in(retake.what.get()))
            }
            _ => Awaited::Signal,
        }
    }
}

/// A greenlet cannot be looked up, so where there are any, a thread lasts as long as its process.
fn exists(file: &Recording, key: u64) -> bool {
    let (process, thread) = Threads::ids(key);
    let thread = if file.has_stand_ins.get() == 0 { thread } else { process };
    let folder = format!("/proc/{process}/task/{thread}");
    if thread != process {
        return Path::new(&folder).exists();
    }
    // A first thread stays there after its end. Its state follows its name, which is in brackets.
    let status = fs::read(folder + "/stat").unwrap_or_default();
    let state = status.iter().rposition(|&byte| byte == b')').and_then(|end| status.get(end + 2));
    state.is_some_and(|state| !b"ZX".contains(state))
}
