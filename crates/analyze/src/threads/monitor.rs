//! Polls the recording's table of threads, to time the waits in progress and to free the slots of
//! threads that have ended.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::time::Duration;

use rlock_core::sys::ticks;
use rlock_record::format::{Kind, Recording, THREADS, Thread, Threads, Use, What};

use super::snapshot::{Awaited, Held, POLLS_UNTIL_LONG, ThreadSnapshot, Wait};
use crate::process::{self, OwnIds, Task};

/// How often to call [`Monitor::poll`].
pub const PERIOD: Duration = Duration::from_millis(100);
/// How many snapshots of ended threads are kept: this many waiters, and as many holders.
const MAX_ENDED: usize = 1 << 16;

/// What the polls have seen of one wait.
#[derive(Clone, Copy)]
struct Sighting {
    /// How many polls saw the thread alive in this wait.
    polls: u32,
    /// The number of the last of them, and its time in ticks.
    last_poll: u64,
    last_alive: u64,
    is_alive: bool,
}

pub struct Monitor {
    file: &'static Recording,
    own_ids: OwnIds,
    /// By key, the threads that had a slot at the last poll. `None` for one that has ended.
    tasks: HashMap<u64, Option<Task>>,
    /// By the thread's key and the start of its wait.
    sightings: HashMap<(u64, u64), Sighting>,
    /// The number of polls so far.
    polls: u64,
    /// The time of the last poll, in ticks.
    polled_at: u64,
    /// The ended threads that still have a slot: by key, the poll that noticed.
    ended: HashMap<u64, u64>,
    /// Snapshots of the threads whose slots were freed: those that ended in a wait, and those that
    /// only held locks.
    ended_waiters: Vec<ThreadSnapshot>,
    ended_holders: Vec<ThreadSnapshot>,
}

impl Monitor {
    pub fn new(file: &'static Recording) -> Self {
        let (sightings, ended, ended_waiters, ended_holders) = Default::default();
        let (own_ids, tasks, polls) = Default::default();
        Self {
            file,
            own_ids,
            tasks,
            sightings,
            polls,
            polled_at: ticks(),
            ended,
            ended_waiters,
            ended_holders,
        }
    }

    /// Notes which waits are still in progress.
    pub fn poll(&mut self) {
        let now = ticks();
        self.polls += 1;
        self.own_ids.refresh();
        let slots = self.file.threads.all().map(|(key, thread)| (key, thread.waiting.since.get()));
        let slots = Vec::from_iter(slots);
        let find = |&(key, _): &(u64, u64)| {
            (key, self.own_ids.task(key).filter(|&task| exists(self.file, task)))
        };
        self.tasks = slots.iter().map(find).collect();
        let sight = |wait @ (key, since): (u64, u64)| {
            let first = Sighting { polls: 0, last_poll: 0, last_alive: since, is_alive: true };
            let mut sighting = self.sightings.get(&wait).copied().unwrap_or(first);
            sighting.is_alive = sighting.is_alive && self.tasks[&key].is_some();
            if sighting.is_alive {
                (sighting.polls, sighting.last_alive) = (sighting.polls + 1, now);
                sighting.last_poll = self.polls;
            }
            (wait, sighting)
        };
        self.sightings = slots.into_iter().filter(|&(_, since)| since != 0).map(sight).collect();
        self.polled_at = now;
    }

    /// Frees the slots of threads that ended while they held a lock or waited. Call it after
    /// [`Self::poll`].
    pub fn evict_ended(&mut self) {
        let threads = &self.file.threads;
        let is_crowded = threads.all().count() > THREADS / 4;
        let ended = threads.all().filter(|(key, _)| self.tasks.get(key) == Some(&None));
        let mut kept = HashMap::new();
        for (key, thread) in ended {
            // Another thread of the process may still unlock or destroy what this one held.
            let matters = self.own_ids.process(key).is_some_and(process::exists)
                && threads.in_use(thread).next().is_some();
            if !self.ended.contains_key(&key) || (matters && !is_crowded) {
                kept.insert(key, self.ended.get(&key).copied().unwrap_or(self.polls));
                continue;
            }
            let snapshot = self.snapshot_of(key, thread, true);
            match &snapshot.wait {
                Some(wait) if self.ended_waiters.len() >= MAX_ENDED => {
                    self.file.dropped.waits.add(1);
                    self.file.dropped.wait_ticks.add(wait.ticks);
                }
                Some(_) => self.ended_waiters.push(snapshot),
                None => {
                    if self.ended_holders.len() >= MAX_ENDED {
                        self.ended_holders.drain(..MAX_ENDED / 2);
                    }
                    self.ended_holders.push(snapshot);
                }
            }
            threads.evict(thread);
        }
        self.ended = kept;
    }

    /// All threads as of the last poll, but only if one has waited long for a lock or a thread.
    pub fn if_any_waits_long(&self) -> Option<Vec<ThreadSnapshot>> {
        let is_long = |(key, thread): (u64, &Thread)| {
            let wait = self.wait(key, thread, false);
            wait.is_some_and(|wait| wait.is_long && wait.awaited != Awaited::Signal)
        };
        self.file.threads.all().any(is_long).then(|| self.threads(false))
    }

    /// The threads that were in a recorded wait at the last poll.
    pub(super) fn waiting_tasks(&self) -> HashSet<Task> {
        self.sightings.keys().filter_map(|(key, _)| self.tasks[key]).collect()
    }

    /// The labels that a later snapshot of a thread that has ended may have.
    pub(crate) fn labels(&self) -> Vec<u16> {
        let mut labels = Vec::new();
        for (_, slot @ Thread { waiting, .. }) in self.file.threads.all() {
            labels.extend([waiting.stack.get() as u16, waiting.site.get() as u16]);
            labels.extend(What::unpack(waiting.what.get()).map(|what| what.label));
            labels.extend(self.file.threads.held(slot).map(|(_, what)| what.label));
        }
        for ThreadSnapshot { held, wait, .. } in
            self.ended_waiters.iter().chain(&self.ended_holders)
        {
            labels.extend(held.iter().map(|held| held.what.label));
            labels.extend(
                wait.iter().flat_map(|it| [it.wanted.what.label, it.stack(), it.holder_site]),
            );
        }
        labels
    }

    /// Polls, and returns the threads of a running program.
    pub fn snapshot(&mut self) -> Vec<ThreadSnapshot> {
        self.poll();
        self.threads(false)
    }

    /// Snapshots of the threads with these keys, as if each had long been waiting for the given
    /// lock. If a key repeats, its first wait is used.
    pub fn as_if_waiting(&self, waits: impl Iterator<Item = (u64, Use)>) -> Vec<ThreadSnapshot> {
        let mut keys = HashSet::new();
        let as_waiting = |(key, wanted): (u64, Use)| {
            let ((process, thread), slot) = (Threads::ids(key), self.file.threads.find(key));
            let held = slot.map(|slot| self.snapshot_of(key, slot, false).held).unwrap_or_default();
            // Only an interpreter calls this, and its stacks need no image.
            let (image, last_poll, holder_thread, lock, holder_site, ticks) = Default::default();
            let (awaited, is_long, may_hang) = (Awaited::Lock, true, true);
            let wait = Wait {
                image,
                wanted,
                awaited,
                is_long,
                last_poll,
                has_timeout: false,
                may_hang,
                holder_thread,
                lock,
                holder_site,
                since: 0,
                ticks,
            };
            ThreadSnapshot { key, process, thread, task: None, held, wait: Some(wait), ended: None }
        };
        waits.filter(|&(key, _)| keys.insert(key)).map(as_waiting).collect()
    }

    /// The threads as they were when the program ended.
    pub fn finish(mut self) -> Vec<ThreadSnapshot> {
        let before = self.polled_at;
        self.poll();
        // A thread that was alive at the previous poll ended with the program, so its wait lasted
        // until now.
        for sighting in self.sightings.values_mut().filter(|it| it.last_alive >= before) {
            sighting.last_alive = self.polled_at;
        }
        self.threads(true)
    }

    fn threads(&self, is_last: bool) -> Vec<ThreadSnapshot> {
        let in_slots =
            self.file.threads.all().map(|(key, thread)| self.snapshot_of(key, thread, is_last));
        let mut threads = Vec::from_iter(in_slots);
        threads.extend(self.ended_waiters.iter().filter(|_| is_last).cloned());
        let waits = threads.iter().filter_map(|thread| thread.wait.as_ref());
        let wanted: HashSet<_> = waits.map(|wait| wait.wanted.what.serial).collect();
        let matters =
            |it: &&ThreadSnapshot| it.held.iter().any(|held| wanted.contains(&held.what.serial));
        threads.extend(self.ended_holders.iter().filter(matters).cloned());
        threads
    }

    /// Copies one thread's slot. With `is_last`, also keeps a wait whose thread has ended.
    fn snapshot_of(&self, key: u64, slot: &Thread, is_last: bool) -> ThreadSnapshot {
        let ((process, thread), since) = (Threads::ids(key), slot.waiting.since.get());
        let held = self.file.threads.held(slot).map(|(hold, what)| Held {
            address: hold.address.get(),
            what,
            frames: hold.frames().collect(),
        });
        let (held, wait) = (held.collect(), self.wait(key, slot, is_last));
        // Drop the wait if it ended while we were copying.
        let wait = wait.filter(|_| slot.waiting.since.get() == since);
        let ended = self.ended.get(&key).copied().filter(|_| wait.is_none());
        let task = self.tasks.get(&key).copied().flatten();
        ThreadSnapshot { key, process, thread, task, held, wait, ended }
    }

    fn wait(&self, key: u64, slot: &Thread, is_last: bool) -> Option<Wait> {
        let (waiting, since) = (&slot.waiting, slot.waiting.since.get());
        let sighting = self.sightings.get(&(key, since)).filter(|it| it.is_alive || is_last)?;
        let is_long = sighting.polls > POLLS_UNTIL_LONG;
        let what = What::unpack(waiting.what.get())?;
        let has_timeout = waiting.has_time_out.get() != 0;
        let has_lasted = is_long || (!sighting.is_alive && what.kind.is_lock());
        Some(Wait {
            image: waiting.image.get(),
            wanted: Use { address: waiting.address.get(), what, stack: waiting.stack.get() as u32 },
            awaited: self.awaited(key, slot, what.kind),
            is_long,
            last_poll: sighting.last_poll,
            has_timeout,
            may_hang: !has_timeout && has_lasted,
            holder_thread: waiting.other_thread.get() as u32,
            lock: waiting.lock.get() as u16,
            holder_site: waiting.site.get() as u16,
            since,
            ticks: sighting.last_alive.saturating_sub(since),
        })
    }

    fn awaited(&self, key: u64, Thread { waiting, retake, .. }: &Thread, kind: Kind) -> Awaited {
        match kind {
            _ if kind.is_lock() => Awaited::Lock,
            // Unlike a wait on the cond, this is never a thread's way to be idle.
            Kind::CondDestroy => Awaited::Lock,
            Kind::Join => Awaited::Thread(waiting.other_thread.get() as u32),
            // Look the runner up now: it may have changed since the wait began.
            Kind::Once => {
                let (wake_slot, tag) =
                    self.file.wake_slot(Threads::ids(key).0, waiting.address.get());
                let runner = wake_slot.runner.get();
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

/// Whether the thread is alive. A greenlet or a task is not in /proc, so for one of those this asks
/// about its process.
fn exists(file: &Recording, Task { process, thread }: Task) -> bool {
    let thread = if file.is_virtual(thread) { process } else { thread };
    let task = Task { process, thread };
    // Only a main thread stays in /proc after its end, so only its state needs reading.
    if thread == process { task.is_alive() } else { Path::new(&task.path("")).exists() }
}

/// The threads that are in a recorded wait at this moment.
pub(super) fn in_recorded_waits(file: &Recording) -> HashSet<Task> {
    let waiting = file.threads.all().filter(|(_, thread)| thread.waiting.since.get() != 0);
    let ids = waiting.map(|(key, _)| Threads::ids(key));
    ids.map(|(process, thread)| Task { process, thread }).collect()
}
