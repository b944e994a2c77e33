//! Works out who waits for whom, and which waits look as if they can never end.

use foldhash::{HashMap, HashSet};
use rlock_core::sys::PID_BITS;

use super::order::{self, Graph, is_blocked_by};
use rlock_record::format::{Access, Kind, Serial};

use super::history::LockId;
use crate::threads::{Awaited, Held, ThreadSnapshot, Wait};

/// A chain of long waits ends after this many threads that an earlier chain has shown. So a report
/// grows in proportion to the threads.
const MAX_SHOWN_AGAIN: usize = 8;

/// Something that one thread has, and another waits for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Resource {
    Lock(LockId),
    /// Every thread implicitly holds this until it ends. A join waits for it, and so does a wait
    /// for a `once` routine that the thread runs. The number is the thread's key.
    Thread(u64),
}

/// One thread of a hang.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Member {
    /// An index into the snapshots.
    pub thread: usize,
    /// The index of the held lock that the previous thread waits for, if it waits for a lock.
    pub hold: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// Each thread waits for the next, and the last for the first.
    Cycle,
    /// The second thread has ended while holding the lock that the first waits for.
    HolderEnded,
    /// The one thread waits for a lock that was held when its process was forked.
    LeftByFork,
    /// Each thread waits for the next, but the last may still let them go on.
    LongWait,
    /// As `LongWait`, but no thread of the process will run again.
    Stalled,
}

#[derive(Clone)]
pub struct Hang {
    pub cause: Cause,
    pub members: Vec<Member>,
    /// Whether the last member waits for a thread that the recording knows, and that is left out.
    pub is_cut: bool,
}

impl Hang {
    fn new(cause: Cause, members: Vec<Member>) -> Self {
        Self { cause, members, is_cut: false }
    }

    pub fn is_error(&self) -> bool {
        self.cause != Cause::LongWait
    }
}

pub struct WaitGraph<'a> {
    threads: &'a [ThreadSnapshot],
    owners: HashMap<Resource, Vec<Member>>,
}

fn lock_of(thread: &ThreadSnapshot, held: &Held) -> Resource {
    Resource::Lock(LockId::new(thread.process, held.address, held.what.serial))
}

/// The resource that a wait needs, if a particular thread can have it.
fn target(thread: &ThreadSnapshot, wait: &Wait) -> Option<Resource> {
    let (address, serial) = (wait.wanted.address, wait.wanted.what.serial);
    match wait.awaited {
        Awaited::Lock => Some(Resource::Lock(LockId::new(thread.process, address, serial))),
        Awaited::Thread(other) => {
            Some(Resource::Thread(thread.key >> PID_BITS << PID_BITS | u64::from(other)))
        }
        Awaited::SignalAndLock(address, serial) => {
            let lock = Resource::Lock(LockId::new(thread.process, address, serial));
            // A recursive mutex that was locked twice stays held through a cond wait.
            thread.held.iter().all(|held| lock_of(thread, held) != lock).then_some(lock)
        }
        Awaited::Signal => None,
    }
}

impl<'a> WaitGraph<'a> {
    pub fn new(threads: &'a [ThreadSnapshot]) -> Self {
        let mut owners = HashMap::<_, Vec<_>>::default();
        for (at, thread) in threads.iter().enumerate() {
            let own = [(Resource::Thread(thread.key), None)];
            let locks =
                thread.held.iter().enumerate().map(|(hold, it)| (lock_of(thread, it), Some(hold)));
            for (resource, hold) in own.into_iter().chain(locks) {
                owners.entry(resource).or_default().push(Member { thread: at, hold });
            }
        }
        Self { threads, owners }
    }

    fn waits(
        &self,
    ) -> impl Iterator<Item = (usize, &'a ThreadSnapshot, &'a Wait)> + Clone + use<'a> {
        self.threads.iter().enumerate().filter_map(|(at, it)| Some((at, it, it.wait.as_ref()?)))
    }

    /// The holders of what the thread at index `at` waits for.
    fn owners(&self, at: usize) -> &[Member] {
        let thread = &self.threads[at];
        let wait =
            thread.wait.as_ref().filter(|it| !matches!(it.awaited, Awaited::SignalAndLock(..)));
        let wanted = wait.and_then(|wait| target(thread, wait));
        wanted.and_then(|it| self.owners.get(&it)).map_or(&[], Vec::as_slice)
    }

    /// Whether the thread at index `at` has waited long for a lock that no thread is known to hold.
    pub fn has_no_holder(&self, at: usize) -> bool {
        self.is_long_wait(at) && self.owners(at).is_empty()
    }

    fn is_long_wait(&self, at: usize) -> bool {
        self.threads[at].wait.as_ref().is_some_and(|it| it.is_long && it.awaited == Awaited::Lock)
    }

    /// The waits that no holder will end. `is_inherited` says whether a lock that no thread is known
    /// to hold was taken before a fork, by a thread that will not release it.
    pub fn errors(&self, is_inherited: impl Fn(&ThreadSnapshot, &Wait) -> bool) -> Vec<Hang> {
        let wait_cycles = self.wait_cycles().into_iter();
        let mut hangs = Vec::from_iter(wait_cycles.map(|members| Hang::new(Cause::Cycle, members)));
        for (at, thread, wait) in self.waits() {
            let what = wait.wanted.what;
            // A robust mutex survives its holder's end. A lock used as a semaphore has every bit of
            // its serial set, so it is exempt too.
            let is_exempt = what.serial & Serial::ROBUST != 0;
            if !wait.may_hang || !wait.is_long || wait.awaited != Awaited::Lock || is_exempt {
                continue;
            }
            let (me, owners) = (Member { thread: at, hold: None }, self.owners(at));
            let blocks = |owner: &&Member| {
                let other = &self.threads[owner.thread];
                let held = owner.hold.map(|hold| other.held[hold].what.access);
                other.ended_during(wait)
                    && [Some(what.access), held].contains(&Some(Access::Exclusive))
            };
            // If a mutex has a second holder, someone unlocked it on behalf of the thread that
            // ended.
            let is_reused = what.kind != Kind::RwLock && owners.len() > 1;
            if let Some(&owner) = owners.iter().find(blocks).filter(|_| !is_reused) {
                hangs.push(Hang::new(Cause::HolderEnded, vec![me, owner]));
            } else if owners.is_empty()
                && what.serial & Serial::SHARED == 0
                && is_inherited(thread, wait)
            {
                hangs.push(Hang::new(Cause::LeftByFork, vec![me]));
            }
        }
        hangs
    }

    /// The cycles of waits. A cycle of one is a thread that waits for itself.
    fn wait_cycles(&self) -> Vec<Vec<Member>> {
        let (mut wait_cycles, mut graph) = (Vec::new(), Graph::new());
        // A timed cond wait still reacquires its mutex with no time-out.
        let may_hang = self.waits().filter(|(.., wait)| match wait.awaited {
            Awaited::SignalAndLock(..) => wait.is_long,
            _ => wait.may_hang,
        });
        let writers =
            may_hang.clone().filter(|(.., it)| it.wanted.what.access == Access::Exclusive);
        let has_writer: HashSet<_> =
            writers.map(|(_, thread, wait)| target(thread, wait)).collect();
        for (at, thread, wait) in may_hang {
            let Some(resource) = target(thread, wait) else { continue };
            let node = |lock, access, hold| order::Use {
                lock,
                access,
                stack: Member { thread: at, hold },
            };
            let mut wanted = node(resource, wait.wanted.what.access, None);
            // A writer that will time out holds a reader back only until then.
            if wanted.access != Access::Exclusive && !has_writer.contains(&Some(resource)) {
                wanted.access = Access::Shared;
            }
            let own = Resource::Thread(thread.key);
            let mut held = vec![node(own, Access::Exclusive, None)];
            let locks = thread.held.iter().enumerate();
            held.extend(
                locks.map(|(hold, it)| node(lock_of(thread, it), it.what.access, Some(hold))),
            );
            let own = held
                .iter()
                .find(|it| it.lock == resource && is_blocked_by(wanted.access, it.access));
            wait_cycles.extend(own.map(|own| vec![own.stack]));
            graph.add(&held, wanted);
        }
        let cycles = graph.cycles().cycles;
        wait_cycles
            .extend(cycles.iter().map(|cycle| cycle.iter().map(|edge| edge.held.stack).collect()));
        wait_cycles
    }

    /// The long waits for a lock that none of `errors` explains, each followed from holder to
    /// holder. A wait that is part of such a chain starts none of its own.
    pub fn long_waits(&self, errors: &[Hang]) -> Vec<Hang> {
        // Of several readers, prefer one that is itself waiting: it explains more.
        let holder =
            |at| self.owners(at).iter().max_by_key(|it| self.threads[it.thread].wait.is_some());
        let next = Vec::from_iter((0..self.threads.len()).map(|at| holder(at).copied()));
        let mut starts = Vec::from_iter((0..next.len()).filter(|&at| self.is_long_wait(at)));
        let awaited: HashSet<_> = starts.iter().filter_map(|&at| Some(next[at]?.thread)).collect();
        starts.sort_by_key(|at| awaited.contains(at));

        // For each thread that has been reached: whether its chain leads to an error.
        let mut is_explained = vec![None; next.len()];
        errors
            .iter()
            .flat_map(|it| &it.members)
            .for_each(|it| is_explained[it.thread] = Some(true));
        let mut hangs = Vec::new();
        for start in starts {
            if is_explained[start].is_some() {
                continue;
            }
            let mut hang = Hang::new(Cause::LongWait, vec![Member { thread: start, hold: None }]);
            let (mut last, mut in_chain, mut shown_again) = (start, HashSet::default(), 0);
            // It stops at a thread that does not wait, or at one that is already in it.
            while let Some(member) = next[last].filter(|_| in_chain.insert(last)) {
                shown_again += usize::from(is_explained[member.thread].is_some());
                if shown_again > MAX_SHOWN_AGAIN {
                    hang.is_cut = true;
                    break;
                }
                hang.members.push(member);
                last = member.thread;
            }
            let leads_to_error =
                hang.members.iter().any(|it| is_explained[it.thread] == Some(true));
            hang.members
                .iter()
                .for_each(|it| _ = is_explained[it.thread].get_or_insert(leads_to_error));
            hangs.extend((!leads_to_error).then_some(hang));
        }
        hangs
    }
}
