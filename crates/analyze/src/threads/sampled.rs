//! Turns the sleep samples into a report's locks, other waits and blocked threads.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use rlock_record::format::{Access, Kind, What};
use rlock_report::model::frames::skip_wrappers;
use rlock_report::model::*;

use super::futex::Object;
use super::sleep::{MAX_WAITS, Recorded, SleepSampler, Tally, Wait};
use super::sleeper::{self, Sighting, Sleep};
use crate::process::Task;
use crate::profile::ThreadWaits;
use crate::symbols::{Names, WaitKind, live_image};

/// These keep a saved report to a size that can be read again.
const MAX_THREADS: usize = 1000;
const MAX_ENTRIES: usize = 100;
const MAX_PLACES: usize = 30;

/// The samples of one lock, of the locks of one name, or of one other wait.
#[derive(Default)]
struct Group {
    addresses: HashSet<u64>,
    total: Waiting,
    longest_ns: u64,
    waiters: HashMap<Stack, Waiting>,
    holders: HashMap<(Option<String>, Activity), Waiting>,
}

/// The largest `most` entries, largest first.
fn largest<T>(all: impl IntoIterator<Item = T>, most: usize, size: fn(&T) -> Waiting) -> Vec<T> {
    let mut all = Vec::from_iter(all);
    all.sort_by_key(|it| Reverse(size(it).wait_ns));
    all.truncate(most);
    all
}

pub(super) fn lock(process: u32, object: Object, names: &mut Names) -> Lock {
    let what = What { serial: 0, label: 0, kind: Kind::Mutex, access: Access::Exclusive };
    Lock {
        kind: object.kind.name().into(),
        ..names.lock(live_image(process), object.address, what)
    }
}

fn activity(sighting: &Sighting, names: &mut Names) -> Activity {
    Activity {
        doing: sighting.doing,
        stack: names.sleeping_stack(&sighting.stack, WaitKind::Futex),
    }
}

impl Group {
    fn add(&mut self, wait: &Wait, tally: Tally, wait_ns: u64, names: &mut Names) {
        let waiting = Waiting { waits: tally.samples, wait_ns };
        self.addresses.insert(wait.object.address);
        self.total += waiting;
        self.longest_ns = self.longest_ns.max(tally.longest.as_nanos() as u64);
        *self.waiters.entry(names.sleeping_stack(&wait.stack, wait.object.kind)).or_default() +=
            waiting;
        if let Some(holder) = &wait.holder {
            *self.holders.entry((holder.name.clone(), activity(holder, names))).or_default() +=
                waiting;
        }
    }

    fn contended(self, lock: Lock) -> Contended {
        let holder = |((thread_name, Activity { doing, stack }), caused)| Holder {
            caused,
            locked_at: stack,
            unlocked_at: Vec::new(),
            seen: Some(SeenHolder { thread_name, doing }),
        };
        let waiter = |(stack, waited)| Waiter { waited, stack };
        Contended {
            lock,
            instances: self.addresses.len() as u64,
            total: self.total,
            longest_wait_ns: self.longest_ns,
            unfinished_waits: 0,
            holds: None,
            shared_holds: None,
            holders: largest(self.holders.into_iter().map(holder), MAX_PLACES, |it| it.caused),
            waiters: largest(self.waiters.into_iter().map(waiter), MAX_PLACES, |it| it.waited),
        }
    }
}

impl SleepSampler {
    /// Each thread's waits, in a process that records nothing. Empty if some found no room.
    pub fn thread_waits(&self, names: &mut Names) -> Vec<ThreadWaits> {
        let (ns, all) = (self.sums.scale(self.end()), &self.sums.threads);
        let fitting = all.iter().filter(|_| all.len() < MAX_WAITS);
        Vec::from_iter(fitting.map(|((task, kind, stack), (tally, seen))| {
            // Samples miss most waits, so a thread that lives on is taken to have waited throughout.
            let seen = if task.is_alive() { &(0..self.sums.weight) } else { seen };
            ThreadWaits {
                task: *task,
                stack: names.sleeping_stack(stack, *kind),
                waiting: Waiting { waits: tally.samples, wait_ns: ns(tally.weight) },
                first_ns: ns(seen.start),
                last_ns: ns(seen.end),
            }
        }))
    }

    /// The profile of a process that records nothing, and the number of samples in it. Clears them.
    pub fn take_profile(&mut self, names: &mut Names) -> (Profile, u64) {
        let (ns, samples) = (self.sums.scale(self.end()), self.sums.samples);
        let mut waits = Vec::from_iter(&self.sums.waits);
        waits.sort_by_key(|(wait, tally)| (wait.stack.is_empty(), Reverse(tally.weight)));
        let (mut named, mut locks, mut others) = (HashMap::new(), HashMap::new(), HashMap::new());
        for (wait @ &Wait { process, object, ref stack, .. }, &tally) in waits {
            let stack = names.sleeping_stack(stack, object.kind);
            let group: &mut Group = if object.kind.is_lock() {
                // A lock on the heap is named after its commonest waiter, which comes first.
                let lock: &Lock = named.entry(object.address).or_insert_with(|| {
                    let lock = lock(process, object, names);
                    match skip_wrappers(&stack).first().map(Frame::describe) {
                        Some(place) if lock.named_by == NamedBy::Address => Lock {
                            name: format!("locked in {place}"),
                            named_by: NamedBy::FirstUse,
                            first_used: stack,
                            ..lock
                        },
                        _ => lock,
                    }
                });
                let key = (lock.name.clone(), lock.kind.clone());
                &mut locks.entry(key).or_insert_with(|| (lock.clone(), Group::default())).1
            } else {
                // A cond's futexes lie inside it, at an offset that depends on the library.
                let name = names.variable(live_image(process), object.address);
                let name = name.and_then(|name| name.split("+0x").next().map(String::from));
                others.entry((object.kind, name, stack)).or_default()
            };
            group.add(wait, tally, ns(tally.weight), names);
        }
        let (mut total, lock_count) = (Waiting::default(), locks.len() as u64);
        locks.values().for_each(|(_, group)| total += group.total);
        let locks = largest(locks.into_values(), MAX_ENTRIES, |(_, group)| group.total);
        let other = |((kind, name, stack), group): ((WaitKind, _, _), Group)| OtherWaits {
            kind: kind.name().into(),
            name,
            waits: group.total.waits,
            wait_ns: group.total.wait_ns,
            longest_wait_ns: group.longest_ns,
            unfinished_waits: 0,
            contended: false,
            stack,
            wakers: Vec::new(),
        };
        let others = largest(others, MAX_ENTRIES, |(_, group)| group.total);
        let profile = Profile {
            total,
            lock_count,
            locks: locks.into_iter().map(|(lock, group)| group.contended(lock)).collect(),
            other_waits: Some(others.into_iter().map(other).collect()),
            asleep: self.take(names),
            ..Profile::default()
        };
        (profile, samples)
    }

    /// The threads that slept on a futex through the last two samples, in no recorded wait. Waits
    /// for locks come first, each group longest first.
    pub fn blocked(&self, names: &mut Names) -> Vec<Blocked> {
        let mut all = Vec::new();
        for sleepers in self.processes.values() {
            let lasting = sleepers.sleeps.iter().filter(|(_, it)| it.seen.0 != it.seen.1);
            all.extend(lasting.map(|(&task, sleep)| (task, sleep, sleepers.sighting(sleep))));
        }
        all.sort_by_key(|(task, sleep, _)| {
            (!sleep.object.kind.is_lock(), sleep.seen.0, task.thread)
        });
        let describe = |(task, sleep, sighting): (Task, &Sleep, Option<&Sighting>)| {
            let is_lock = sleep.object.kind.is_lock();
            let holder = sleep.holder.map(|holder| match holder {
                sleeper::Holder::Thread(task) => task,
                sleeper::Holder::Stranger(id) => Task::main_thread(id),
            });
            let blocker = Blocker {
                thread: holder.map(|it| it.thread),
                thread_name: holder.and_then(Task::name),
                locked_at: Vec::new(),
                before_recording: is_lock && self.recorded == Recorded::OnRequest,
                activity: sighting.map(|it| activity(it, names)),
            };
            Blocked {
                process: task.process,
                thread: task.thread,
                thread_name: task.name(),
                kind: sleep.object.kind.name().into(),
                lock: is_lock.then(|| lock(task.process, sleep.object, names)),
                wait_ns: (sleep.seen.1 - sleep.seen.0).as_nanos() as u64,
                before_recording: true,
                may_hang: sleep.is_steady && !sleep.futex.has_timeout,
                deadlocked: false,
                stack: names.sleeping_stack(&sleep.stack, sleep.object.kind),
                waits_for: Vec::from_iter((is_lock || holder.is_some()).then_some(blocker)),
            }
        };
        all.into_iter().take(MAX_THREADS).map(describe).collect()
    }
}
