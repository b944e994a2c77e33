//! What the checker's log has said so far: the graph of lock orders, the misuses, and the forks.

use std::collections::{BTreeMap, BTreeSet};

use super::logged_stacks::LoggedStacks;
use super::order::{self, Askers, Graph};
use super::programs::Programs;
use crate::process::{self, OwnIds};
use foldhash::{HashMap, HashSet};
use rlock_core::sys::PID_BITS;
use rlock_record::format::{Event, Kind, Serial, Threads, Use, What};

/// The most uses of locks in the graph.
pub const MAX_USES: usize = 1 << 19;
/// Once the graph is three quarters full, each pair of lock origins may add only this many more
/// orders, so that one pair cannot crowd out the rest.
const ORDERS_PER_ORIGIN_PAIR: u32 = 1024;
/// A smaller graph is not worth compacting.
const MIN_USES_TO_COMPACT: usize = 1 << 13;
pub const MAX_MISUSES: usize = 1 << 14;
/// For each misuse, this many distinct locks are remembered. Further ones are only counted.
const MAX_LOCKS: usize = 1 << 8;

/// Identifies a lock across processes, and across reuse of its address.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LockId {
    /// A number for the lock's address space, or 0 if processes share the lock.
    space: u32,
    pub address: u64,
    pub serial: u32,
}

impl LockId {
    pub fn new(space: u32, address: u64, serial: u32) -> Self {
        Self { space: if serial & Serial::SHARED == 0 { space } else { 0 }, address, serial }
    }
}

/// Where a lock came from and where it was used. It is the same for all locks of one origin.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Site {
    label: u16,
    kind: Kind,
    stack: u32,
}

pub type Node = order::Use<LockId, Site>;

fn node(space: u32, &Use { address, what, stack }: &Use) -> Node {
    let (lock, stack) = (
        LockId::new(space, address, what.serial),
        Site { label: what.label, kind: what.kind, stack },
    );
    Node { lock, access: what.access, stack }
}

/// Converts a node of the graph back to the recording's form.
pub fn recorded(&Node { lock, access, stack: Site { label, kind, stack } }: &Node) -> Use {
    Use { address: lock.address, what: What { serial: lock.serial, label, kind, access }, stack }
}

/// One misuse, with the locks that it happened to. Misuses with the same event and stacks are
/// merged.
pub struct LoggedMisuse {
    pub event: Event,
    pub subject: Use,
    pub held: Option<Use>,
    locks: BTreeSet<LockId>,
    more_locks: u64,
}

impl LoggedMisuse {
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
    /// Each ancestor's address space and the time of its `fork`. Emptied when their orders have
    /// been copied to this process.
    inheritance: Vec<(u32, u64)>,
    /// The threads that forked it and its ancestors.
    forkers: Vec<u32>,
    /// The log's head when it was seen to have ended.
    ended_at: Option<u64>,
}

#[derive(Default)]
pub struct History {
    pub graph: Graph<LockId, Site>,
    pub misuses: Vec<LoggedMisuse>,
    pub programs: Programs,
    pub stacks: LoggedStacks,
    /// Orders and misuses that were dropped at a limit.
    pub dropped_orders: u64,
    pub dropped_misuses: u64,
    /// A process kept logging after /proc showed it gone and its orders were discarded. It must be
    /// in another pid namespace, where we may not read it.
    pub has_lost_process: bool,
    misuse_indices: BTreeMap<(Event, u16, u32, Option<u32>), usize>,
    /// By image and process id: a thread's key without its thread id.
    processes: HashMap<u64, Process>,
    own_ids: OwnIds,
    spaces: u32,
    /// The processes that the last [`Self::sweep`] discarded.
    swept: HashSet<u64>,
    quotas: HashMap<(u16, u16), u32>,
    /// The last order's held locks, which the next one is likely to begin with.
    held: Vec<Node>,
}

impl History {
    /// Applies one record of the log. `time` is its position there.
    pub fn note(&mut self, time: u64, words: &[u64]) {
        self.programs.note(time, words);
        let [event, thread, uses @ ..] = words else { return };
        let (Some(event), key) = (Event::unpack(*event), thread >> PID_BITS) else { return };
        if let (Event::Forked, &[forker, time, ..]) = (event, uses) {
            return self.forked(key, forker, time);
        }
        if event == Event::Stack {
            return self.stacks.note(time, uses);
        }
        let Some(stack) = uses.get(Use::WORDS - 1).map(|&word| self.stacks.resolve(word)) else {
            return;
        };
        self.has_lost_process |= self.swept.contains(&key);
        let uses = uses.chunks_exact(Use::WORDS);
        let mut uses = uses.filter_map(|words| Use::unpack(words.try_into().ok()?));
        let Some(subject) = uses.next().map(|subject| Use { stack, ..subject }) else { return };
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
        if size >= MIN_USES_TO_COMPACT && self.graph.retired() >= size / 8 {
            self.graph.compact();
            if self.graph.size() < MAX_USES / 2 {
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
        // The process id has been reused, so the earlier process's locks are dead.
        if let Some(earlier) = self.processes.remove(&key) {
            self.graph.retire_all(|lock| lock.space == earlier.space);
        }
        self.swept.remove(&key);
        let child = self.process(key);
        (child.inheritance, child.forkers) = (inheritance, forkers);
    }

    /// Records that `thread` asked for `subject` while it held `held`.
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

        let is_crowded = self.graph.size() >= MAX_USES / 4 * 3;
        if is_crowded {
            let taken = self.quotas.entry((innermost.stack.label, subject.what.label)).or_default();
            *taken = taken.saturating_add(1);
            if *taken > ORDERS_PER_ORIGIN_PAIR || self.graph.size() >= MAX_USES {
                self.dropped_orders += 1;
                return self.held.clear();
            }
        }
        for (parent, time) in std::mem::take(&mut process.inheritance) {
            let copy = |lock: &LockId| (lock.space == parent).then_some(LockId { space, ..*lock });
            if is_crowded {
                self.dropped_orders += 1;
            } else {
                self.graph.inherit(parent, time, space, copy);
            }
        }
        let wanted = node(space, subject);
        self.graph.add_in(space, Askers::One(thread), time, &self.held, &wanted);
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
        if self.misuses.len() >= MAX_MISUSES && !self.misuse_indices.contains_key(&key) {
            self.dropped_misuses += 1;
            return;
        }
        let place = *self.misuse_indices.entry(key).or_insert_with(|| {
            let (locks, more_locks) = Default::default();
            self.misuses.push(LoggedMisuse { event, subject, held, locks, more_locks });
            self.misuses.len() - 1
        });
        let misuse = &mut self.misuses[place];
        if misuse.locks.len() < MAX_LOCKS {
            misuse.locks.insert(lock);
        } else if !misuse.locks.contains(&lock) {
            misuse.more_locks += 1;
        }
    }

    /// Retires the locks of the processes that have ended, once the log has been read that far.
    pub fn sweep(&mut self, tail: u64, head: impl Fn() -> u64) {
        let mut spaces = HashSet::default();
        self.swept.clear();
        self.own_ids.refresh();
        self.processes.retain(|&key, process| {
            let is_over = process.ended_at.is_some_and(|end| end <= tail);
            if self.own_ids.process(key << PID_BITS).is_some_and(process::exists) {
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

    /// The address space of a node's lock, unless the thread with this key can use that lock.
    pub fn other_space(&self, node: &Node, thread: u64) -> Option<u32> {
        let own = self.processes.get(&(thread >> PID_BITS)).map(|process| process.space);
        Some(node.lock.space).filter(|&space| space != 0 && Some(space) != own)
    }

    /// The threads that forked this process and its ancestors. Empty if it came from `exec`.
    pub fn forkers(&self, image: u64, process: u32) -> &[u32] {
        let key = Threads::key(image, process, 0) >> PID_BITS;
        self.processes.get(&key).map_or(&[], |process| &process.forkers)
    }
}
