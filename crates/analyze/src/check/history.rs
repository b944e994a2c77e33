//! What the checker's log has said so far: the graph of lock orders, the misuses, and the forks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::order::{self, Askers, Graph};
use foldhash::{HashMap, HashSet};
use rlock_core::sys::PID_BITS;
use rlock_record::format::{Access, Event, Kind, Serial, Threads, Use, What};

/// The most uses of locks in the graph.
pub const MOST_USES: usize = 1 << 19;
/// The last quarter is for this many orders of each class, so that one cannot crowd out the rest.
const QUOTA: u32 = 1024;
/// A smaller graph is not worth compacting.
const FEW_USES: usize = 1 << 13;
pub const MOST_MISUSES: usize = 1 << 14;
/// Of the locks with one misuse, this many are told apart.
const MOST_LOCKS: usize = 1 << 8;

/// Tells a lock from every other.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LockId {
    /// A number for its process, or 0 if processes share it.
    space: u32,
    pub address: u64,
    pub serial: u32,
}

impl LockId {
    pub fn new(space: u32, address: u64, serial: u32) -> Self {
        Self { space: if serial & Serial::SHARED == 0 { space } else { 0 }, address, serial }
    }
}

/// A use, without what tells its lock from others of the same origin.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Site {
    label: u16,
    kind: Kind,
    stack: u16,
}

pub type Node = order::Use<LockId, Site>;

pub fn access(what: What) -> order::Access {
    match what.access {
        Access::Exclusive => order::Access::Exclusive,
        Access::Shared => order::Access::Shared,
        Access::SharedBehindWriters => order::Access::SharedBehindWriters,
    }
}

fn node(space: u32, &Use { address, what, stack }: &Use) -> Node {
    let (lock, stack) = (
        LockId::new(space, address, what.serial),
        Site { label: what.label, kind: what.kind, stack },
    );
    Node { lock, access: access(what), stack }
}

pub fn recorded(&Node { lock, access, stack: Site { label, kind, stack } }: &Node) -> Use {
    let access = match access {
        order::Access::Exclusive => Access::Exclusive,
        order::Access::Shared => Access::Shared,
        order::Access::SharedBehindWriters => Access::SharedBehindWriters,
    };
    Use { address: lock.address, what: What { serial: lock.serial, label, kind, access }, stack }
}

/// One misuse, by its event and stacks.
pub struct Misused {
    pub event: Event,
    pub subject: Use,
    pub held: Option<Use>,
    locks: BTreeSet<LockId>,
    more_locks: u64,
}

impl Misused {
    pub fn count(&self) -> u64 {
        self.locks.len() as u64 + self.more_locks
    }
}

/// A process, from `fork` or `exec` to its end.
#[derive(Default)]
struct Process {
    space: u32,
    /// The serial of the latest lock at each address that is in the graph.
    serials: HashMap<u64, u32>,
    /// The spaces of its ancestors and the times of the forks, until it has their orders.
    inheritance: Vec<(u32, u64)>,
    /// The threads that forked it and its ancestors.
    forkers: Vec<u32>,
    /// The log's head when it was seen to have ended.
    ended_at: Option<u64>,
}

#[derive(Default)]
pub struct History {
    pub graph: Graph<LockId, Site>,
    pub misuses: Vec<Misused>,
    /// Orders and misuses that found no room.
    pub dropped_orders: u64,
    pub dropped_misuses: u64,
    /// A process that is not in our /proc went on logging, after its orders were given up.
    pub has_lost_process: bool,
    misuse_places: BTreeMap<(Event, u16, u16, Option<u16>), usize>,
    /// By the thread's key, without the thread.
    processes: HashMap<u64, Process>,
    spaces: u32,
    /// The processes that the last sweep gave up.
    swept: HashSet<u64>,
    quotas: HashMap<(u16, u16), u32>,
    /// The last order's held locks, which the next one is likely to begin with.
    held: Vec<Node>,
}

impl History {
    /// Takes in a record of the log, which was at `time`.
    pub fn note(&mut self, time: u64, words: &[u64]) {
        let [event, thread, uses @ ..] = words else { return };
        let (Some(event), key) = (Event::unpack(*event), thread >> PID_BITS) else { return };
        if let (Event::Forked, &[forker, time, ..]) = (event, uses) {
            return self.forked(key, forker, time);
        }
        self.has_lost_process |= self.swept.contains(&key);
        let uses = uses.chunks_exact(Use::WORDS);
        let mut uses = uses.filter_map(|words| Use::unpack(words.try_into().ok()?));
        let Some(subject) = uses.next() else { return };
        let process = self.process(key);
        let lock = LockId::new(process.space, subject.address, subject.what.serial);
        match event {
            Event::Order => self.order(key, *thread, time, &subject, uses),
            Event::Destroyed => {
                if process.serials.get(&lock.address) == Some(&lock.serial) {
                    process.serials.remove(&lock.address);
                }
                self.graph.retire(&lock);
            }
            _ => self.misuse(event, lock, subject, uses.next()),
        }
        let size = self.graph.size();
        if size >= FEW_USES && self.graph.retired() >= size / 8 {
            self.graph.compact();
            if self.graph.size() < MOST_USES / 2 {
                self.quotas.clear();
            }
        }
    }

    fn process(&mut self, key: u64) -> &mut Process {
        self.processes.entry(key).or_insert_with(|| {
            self.spaces = self.spaces.wrapping_add(1).max(1);
            Process { space: self.spaces, ..Process::default() }
        })
    }

    fn forked(&mut self, key: u64, forker: u64, time: u64) {
        let parent = self.process(forker >> PID_BITS);
        let inheritance = [&parent.inheritance[..], &[(parent.space, time)]].concat();
        let forkers = [&parent.forkers[..], &[Threads::ids(forker).1]].concat();
        // An earlier process had this id.
        if let Some(earlier) = self.processes.remove(&key) {
            self.graph.retire_all(|lock| lock.space == earlier.space);
        }
        self.swept.remove(&key);
        let child = self.process(key);
        (child.inheritance, child.forkers) = (inheritance, forkers);
    }

    fn order(
        &mut self,
        key: u64,
        thread: u64,
        time: u64,
        subject: &Use,
        held: impl Iterator<Item = Use>,
    ) {
        let Some(process) = self.processes.get_mut(&key) else { return };
        let (space, mut common, mut count) = (process.space, 0, 0);
        for used in held.map(|used| node(space, &used)) {
            if common == count && self.held.get(count) == Some(&used) {
                common += 1;
            } else {
                self.held.truncate(count);
                self.held.push(used);
            }
            count += 1;
        }
        self.held.truncate(count);
        let Some(innermost) = self.held.last() else { return };

        let is_crowded = self.graph.size() >= MOST_USES / 4 * 3;
        if is_crowded {
            let taken = self.quotas.entry((innermost.stack.label, subject.what.label)).or_default();
            *taken = taken.saturating_add(1);
            if *taken > QUOTA || self.graph.size() >= MOST_USES {
                self.dropped_orders += 1;
                return self.held.clear();
            }
        }
        for (parent, time) in std::mem::take(&mut process.inheritance) {
            let copy = |lock: &LockId| (lock.space == parent).then_some(LockId { space, ..*lock });
            if is_crowded {
                self.dropped_orders += 1;
            } else {
                self.graph.inherit(time, copy);
            }
        }
        let wanted = node(space, subject);
        self.graph.add_from(Askers::One(thread), time, &self.held, &wanted);
        // A lock that is never destroyed is dead once a later one has its address.
        for Node { lock, .. } in self.held[common..].iter().chain([&wanted]) {
            let latest = process.serials.entry(lock.address).or_insert(lock.serial);
            let age = lock.serial.wrapping_sub(*latest) & Serial::NUMBER;
            if (1..Serial::NUMBER / 2).contains(&age) {
                let dead = std::mem::replace(latest, lock.serial);
                self.graph.retire(&LockId::new(space, lock.address, dead));
            }
        }
    }

    fn misuse(&mut self, event: Event, lock: LockId, subject: Use, held: Option<Use>) {
        if event == Event::EndedHolding && lock.serial & Serial::ROBUST != 0 {
            return;
        }
        // A lock that passes between threads is a semaphore, to which the rules do not apply.
        if event == Event::ForeignUnlock {
            self.graph.exempt(&lock);
            let others = self.misuses.iter_mut().filter(|misuse| misuse.event != event);
            others.for_each(|misuse| _ = misuse.locks.remove(&lock));
        }
        let key = (event, subject.what.label, subject.stack, held.map(|held| held.stack));
        if self.misuses.len() >= MOST_MISUSES && !self.misuse_places.contains_key(&key) {
            self.dropped_misuses += 1;
            return;
        }
        let place = *self.misuse_places.entry(key).or_insert_with(|| {
            let (locks, more_locks) = Default::default();
            self.misuses.push(Misused { event, subject, held, locks, more_locks });
            self.misuses.len() - 1
        });
        let misuse = &mut self.misuses[place];
        if misuse.locks.len() < MOST_LOCKS {
            misuse.locks.insert(lock);
        } else if !misuse.locks.contains(&lock) {
            misuse.more_locks += 1;
        }
    }

    /// Retires the locks of the processes that have ended, once the log has been read that far.
    pub fn sweep(&mut self, tail: u64, head: impl Fn() -> u64) {
        let mut spaces = HashSet::default();
        self.swept.clear();
        self.processes.retain(|&key, process| {
            let is_over = process.ended_at.is_some_and(|end| end <= tail);
            let pid = Threads::ids(key << PID_BITS).0;
            if Path::new(&format!("/proc/{pid}")).exists() {
                process.ended_at = None;
                return true;
            }
            process.ended_at.get_or_insert_with(&head);
            if is_over {
                spaces.insert(process.space);
                self.swept.insert(key);
            }
            !is_over
        });
        if !spaces.is_empty() {
            self.graph.retire_all(|lock| spaces.contains(&lock.space));
        }
    }

    /// The threads that forked this process and its ancestors. Empty if it came from `exec`.
    pub fn forkers(&self, image: u64, process: u32) -> &[u32] {
        let key = Threads::key(image, process, 0) >> PID_BITS;
        self.processes.get(&key).map_or(&[], |process| &process.forkers)
    }
}
