//! Works out who waits for whom, and which waits can never end.

use std::collections::{HashMap, HashSet};

use super::order::{self, Graph, Patience};
use rlock_record::format::{Access, Kind, Serial};

use super::history::{LockId, access};
use crate::threads::{Awaited, Held, Seen, Wait};

/// Something that one thread has, and another waits for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Resource {
    Lock(LockId),
    /// A thread has its own end, and the end of a `once` routine that it runs.
    Thread(u32, u32),
}

/// A thread, and which of its holds the thread before it waits for, if it waits for a lock.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Party {
    pub thread: usize,
    pub hold: Option<usize>,
}

pub enum Verdict {
    /// Each waits for the next, and the last for the first.
    Ring,
    /// The second has ended, with the lock that the first waits for.
    HolderEnded,
    /// The one thread waits for a lock that was held when its process was forked.
    LeftByFork,
    /// Each waits for the next. It may yet end.
    LongWait,
}

pub struct Hang {
    pub verdict: Verdict,
    pub parties: Vec<Party>,
}

pub struct Waits<'a> {
    threads: &'a [Seen],
    owners: HashMap<Resource, Vec<Party>>,
}

fn lock_of(thread: &Seen, held: &Held) -> Resource {
    Resource::Lock(LockId::new(thread.process, held.address, held.what.serial))
}

fn target(thread: &Seen, wait: &Wait) -> Option<Resource> {
    let (address, serial) = (wait.wanted.address, wait.wanted.what.serial);
    match wait.awaited {
        Awaited::Lock => Some(Resource::Lock(LockId::new(thread.process, address, serial))),
        Awaited::Thread(other) => Some(Resource::Thread(thread.process, other)),
        Awaited::SignalAndLock(address, serial) => {
            let lock = Resource::Lock(LockId::new(thread.process, address, serial));
            // A recursive mutex stays held, if it was locked twice.
            thread.held.iter().all(|held| lock_of(thread, held) != lock).then_some(lock)
        }
        Awaited::Signal => None,
    }
}

impl<'a> Waits<'a> {
    pub fn new(threads: &'a [Seen]) -> Self {
        let mut owners = HashMap::<_, Vec<_>>::new();
        for (at, thread) in threads.iter().enumerate() {
            let own = [(Resource::Thread(thread.process, thread.thread), None)];
            let locks =
                thread.held.iter().enumerate().map(|(hold, it)| (lock_of(thread, it), Some(hold)));
            for (resource, hold) in own.into_iter().chain(locks) {
                owners.entry(resource).or_default().push(Party { thread: at, hold });
            }
        }
        Self { threads, owners }
    }

    fn waits(&self) -> impl Iterator<Item = (usize, &'a Seen, &'a Wait)> + Clone + use<'a> {
        self.threads.iter().enumerate().filter_map(|(at, it)| Some((at, it, it.wait.as_ref()?)))
    }

    /// Those that have what the thread waits for now.
    fn owners(&self, at: usize) -> &[Party] {
        let thread = &self.threads[at];
        let wait =
            thread.wait.as_ref().filter(|it| !matches!(it.awaited, Awaited::SignalAndLock(..)));
        let wanted = wait.and_then(|wait| target(thread, wait));
        wanted.and_then(|it| self.owners.get(&it)).map_or(&[], Vec::as_slice)
    }

    /// The waits that can never end. `is_inherited` says whether a lock that no thread is known to
    /// hold was taken before a fork, by a thread that will not release it.
    pub fn errors(&self, is_inherited: impl Fn(&Seen, &Wait) -> bool) -> Vec<Hang> {
        let rings = self.rings().into_iter();
        let mut hangs =
            Vec::from_iter(rings.map(|parties| Hang { verdict: Verdict::Ring, parties }));
        for (at, thread, wait) in self.waits() {
            let what = wait.wanted.what;
            // The serial of a semaphore has every bit.
            let is_exempt = what.serial & Serial::ROBUST != 0;
            if !wait.is_hopeless || !wait.is_long || wait.awaited != Awaited::Lock || is_exempt {
                continue;
            }
            let (me, owners) = (Party { thread: at, hold: None }, self.owners(at));
            let blocks = |owner: &&Party| {
                let other = &self.threads[owner.thread];
                let held = owner.hold.map(|hold| other.held[hold].what.access);
                other.ended_during(wait)
                    && [Some(what.access), held].contains(&Some(Access::Exclusive))
            };
            // A mutex that has a live holder too was released for the one that ended.
            let is_reused = what.kind != Kind::RwLock && owners.len() > 1;
            if let Some(&owner) = owners.iter().find(blocks).filter(|_| !is_reused) {
                hangs.push(Hang { verdict: Verdict::HolderEnded, parties: vec![me, owner] });
            } else if owners.is_empty()
                // A spin lock's holds may be unseen.
                && what.kind != Kind::Spin
                && what.serial & Serial::SHARED == 0
                && is_inherited(thread, wait)
            {
                hangs.push(Hang { verdict: Verdict::LeftByFork, parties: vec![me] });
            }
        }
        hangs
    }

    /// A ring of one is a thread that waits for itself.
    fn rings(&self) -> Vec<Vec<Party>> {
        let (mut rings, mut graph) = (Vec::new(), Graph::new());
        // A cond's time-out does not apply to its mutex.
        let hopeless = self.waits().filter(|(.., wait)| match wait.awaited {
            Awaited::SignalAndLock(..) => wait.is_long,
            _ => wait.is_hopeless,
        });
        let writers =
            hopeless.clone().filter(|(.., it)| it.wanted.what.access == Access::Exclusive);
        let has_writer: HashSet<_> =
            writers.map(|(_, thread, wait)| target(thread, wait)).collect();
        for (at, thread, wait) in hopeless {
            let Some(resource) = target(thread, wait) else { continue };
            let node =
                |lock, access, hold| order::Use { lock, access, stack: Party { thread: at, hold } };
            let mut wanted = node(resource, access(wait.wanted.what), None);
            // A writer that will time out holds a reader back only until then.
            if wanted.access != order::Access::Exclusive && !has_writer.contains(&Some(resource)) {
                wanted.access = order::Access::Shared;
            }
            let own = Resource::Thread(thread.process, thread.thread);
            let mut held = vec![node(own, order::Access::Exclusive, None)];
            let locks = thread.held.iter().enumerate();
            held.extend(
                locks.map(|(hold, it)| node(lock_of(thread, it), access(it.what), Some(hold))),
            );
            let own =
                held.iter().find(|it| it.lock == resource && wanted.access.waits_for(it.access));
            rings.extend(own.map(|own| vec![own.stack]));
            graph.add(&held, wanted, Patience::Forever);
        }
        let cycles = graph.cycles().cycles;
        rings.extend(cycles.iter().map(|cycle| cycle.iter().map(|edge| edge.held.stack).collect()));
        rings
    }

    /// The long waits for a lock that none of `errors` explains.
    pub fn long_waits(&self, errors: &[Hang]) -> Vec<Hang> {
        let explained: HashSet<_> =
            errors.iter().flat_map(|it| &it.parties).map(|it| it.thread).collect();
        let long = self.waits().filter(|(.., wait)| wait.is_long && wait.awaited == Awaited::Lock);
        let chains = long.map(|(at, ..)| self.chain(at));
        let chains = chains.filter(|chain| !chain.iter().any(|it| explained.contains(&it.thread)));
        chains.map(|parties| Hang { verdict: Verdict::LongWait, parties }).collect()
    }

    /// The thread, one that it waits for, one that that waits for, and so on.
    fn chain(&self, at: usize) -> Vec<Party> {
        let mut chain = vec![Party { thread: at, hold: None }];
        loop {
            // Of several readers, one that waits says most.
            let owners = self.owners(chain[chain.len() - 1].thread).iter();
            let Some(&next) = owners.max_by_key(|it| self.threads[it.thread].wait.is_some()) else {
                return chain;
            };
            let is_round = chain.iter().any(|party| party.thread == next.thread);
            chain.push(next);
            if is_round {
                return chain;
            }
        }
    }
}
