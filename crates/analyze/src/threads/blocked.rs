//! Lists the blocked threads, and the threads that they wait for.

use std::cmp::Reverse;
use std::collections::HashSet;

use petgraph::algo::kosaraju_scc;
use petgraph::graphmap::DiGraphMap;
use rlock_record::format::{Kind, Recording, Threads, Word};

use super::snapshot::{Awaited, ThreadSnapshot, Wait};
use crate::clock::Span;
use crate::process::Task;
use crate::symbols::{Names, kind_name};
use rlock_report::model::{Blocked, Blocker, End, Stack};

/// Keeps a saved report to a size that can be read again.
const MAX_THREADS: usize = 1000;
const MAX_HOLDERS: usize = 8;
/// A thread that has just acquired a lock briefly appears to wait for itself. Such a wait is left
/// out if it is shorter than this.
const JUST_LOCKED_NS: u64 = 100_000_000;

fn blocker(of: &ThreadSnapshot, thread: u32, locked_at: Stack, before_recording: bool) -> Blocker {
    let thread = (thread != 0).then_some(thread);
    // The ids of another pid namespace are not those in /proc.
    let process = of.task.map(|task| task.process).filter(|&process| process == of.process);
    let thread_name =
        process.zip(thread).and_then(|(process, thread)| Task { process, thread }.name());
    Blocker { thread, thread_name, locked_at, before_recording, activity: None }
}

/// A holder's thread, or 0, and the return addresses of its lock call.
type RawHolder = (u32, Vec<u64>);

/// Finds who holds the lock that `wait` is for. Tries the checker's lists of held locks, then the
/// profiler's timed holds of rwlocks, and last the lock's own entry.
fn holders(
    file: &Recording,
    threads: &[ThreadSnapshot],
    process: u32,
    wait: &Wait,
) -> Vec<RawHolder> {
    let (address, mut found) = (wait.wanted.address, Vec::new());
    for snapshot in threads.iter().filter(|snapshot| snapshot.process == process) {
        let held = snapshot.held.iter().filter(|held| held.address == address);
        found.extend(held.map(|held| (snapshot.thread, held.frames.clone())));
    }
    let is_rwlock = wait.wanted.what.kind == Kind::RwLock;
    if found.is_empty() && is_rwlock {
        for (_, hold) in file.thread_slots.iter().flat_map(|slot| slot.holds_of(address)) {
            let (its_process, thread) = Threads::ids(hold.thread.get());
            found.extend((its_process == process).then(|| (thread, vec![hold.site.get()])));
        }
    }
    if found.is_empty() {
        let (thread, site) = match file.holders.get(usize::from(wait.lock).wrapping_sub(1)) {
            _ if is_rwlock => (wait.holder_thread, 0),
            Some(holder) => (holder.thread.get() as u32, holder.site.get()),
            None => {
                let label = file.labels.get(usize::from(wait.holder_site).wrapping_sub(1));
                (wait.holder_thread, label.and_then(<[_]>::last).map_or(0, Word::get))
            }
        };
        found.push((thread, Vec::from_iter((site != 0).then_some(site))));
    }
    found.truncate(MAX_HOLDERS);
    found
}

/// Whether the thread is alive, and has left `wait` since its snapshot.
fn has_moved_on(file: &Recording, snapshot: &ThreadSnapshot, wait: &Wait) -> bool {
    let slot = file.threads.find(snapshot.key);
    slot.is_none_or(|it| it.waiting.since.get() != wait.since)
        && snapshot.task.is_some_and(Task::is_alive)
}

/// Whether a report lists the blocked threads. That of a program which exited normally does not.
/// `timeout` exits with 124, and a shell with 128 plus the signal, when its child was killed.
pub fn are_listed(end: End) -> bool {
    !matches!(end, End::Status(status) if !matches!(status, 124 | 129..=192))
}

/// The threads in a recorded wait: waits for locks first, each group longest first.
pub(crate) fn build(
    file: &Recording,
    threads: &[ThreadSnapshot],
    span: Span,
    names: &mut Names,
) -> Vec<Blocked> {
    let mut waits = Vec::from_iter(
        threads.iter().filter_map(|snapshot| Some((snapshot, snapshot.wait.as_ref()?))),
    );
    // Drop the waits that were last seen earlier: their process ended before the program did.
    let last_poll = waits.iter().map(|(_, wait)| wait.last_poll).max().unwrap_or(0);
    waits.retain(|(_, wait)| wait.last_poll == 0 || wait.last_poll + 1 >= last_poll);
    waits.sort_by_key(|(_, wait)| Reverse((wait.awaited == Awaited::Lock, wait.ticks)));

    // The program runs on, so all holders are read before any name is looked up.
    let mut list = Vec::new();
    for (snapshot, wait) in waits.into_iter().take(MAX_THREADS) {
        let others = match wait.awaited {
            Awaited::Lock if !wait.wanted.what.kind.is_lock() => Vec::new(),
            Awaited::Lock => holders(file, threads, snapshot.process, wait),
            Awaited::Thread(other) => vec![(other, Vec::new())],
            _ => Vec::new(),
        };
        let has_just_locked =
            span.ns(wait.ticks) < JUST_LOCKED_NS && others.iter().any(|it| it.0 == snapshot.thread);
        // The holders are newer than the snapshot, so they may include a waiter that got the lock.
        let is_over = wait.awaited == Awaited::Lock && has_moved_on(file, snapshot, wait);
        list.extend((!has_just_locked && !is_over).then_some((snapshot, wait, others)));
    }
    let describe = |(snapshot @ &ThreadSnapshot { process, thread, .. }, wait, others): (
        &ThreadSnapshot,
        &Wait,
        Vec<RawHolder>,
    )| {
        let (is_lock, locations) = (wait.awaited == Awaited::Lock, names.locations(wait.stack()));
        let attached_late = is_lock && file.lease.get() != 0;
        let other = |(thread, site): RawHolder| {
            let site = names.locations_at(wait.image, &site);
            blocker(snapshot, thread, names.stack(&site), attached_late && site.is_empty())
        };
        Blocked {
            process,
            thread,
            thread_name: snapshot.task.and_then(Task::name),
            kind: kind_name(wait.wanted.what.kind).into(),
            waits_for: others.into_iter().map(other).collect(),
            lock: is_lock.then(|| names.lock(wait.image, wait.wanted.address, wait.wanted.what)),
            wait_ns: span.ns(wait.ticks),
            before_recording: false,
            may_hang: !wait.has_timeout && span.ns(wait.ticks) >= JUST_LOCKED_NS,
            deadlocked: false,
            stack: names.stack(&locations),
        }
    };
    list.into_iter().map(describe).collect()
}

/// Marks the threads that wait for each other in a cycle.
pub fn mark_deadlocks(list: &mut [Blocked]) {
    let mut graph = DiGraphMap::<u32, ()>::new();
    for blocked in list.iter().filter(|it| it.may_hang) {
        let others = blocked.waits_for.iter().filter_map(|it| it.thread);
        graph.extend(others.map(|other| (blocked.thread, other)));
    }
    let is_cycle =
        |threads: &Vec<u32>| threads.len() > 1 || graph.contains_edge(threads[0], threads[0]);
    let members: HashSet<_> = kosaraju_scc(&graph).into_iter().filter(is_cycle).flatten().collect();
    list.iter_mut().for_each(|it| it.deadlocked = members.contains(&it.thread));
}
