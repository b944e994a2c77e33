//! Lists the blocked threads, and the threads that they wait for.

use std::cmp::Reverse;
use std::os::unix::fs::FileExt;

use rlock_record::format::{Access, Kind, Recording, Threads, What, Word};

use super::monitor::in_recorded_waits;
use super::snapshot::{Awaited, ThreadSnapshot, Wait};
use crate::clock::Span;
use crate::process::{self, State, Task};
use crate::symbols::{Names, kind_name, live_image};
use rlock_report::model::{Blocked, Blocker, Stack};

/// Keeps a saved report to a size that can be read again.
const MAX_THREADS: usize = 1000;
const MAX_HOLDERS: usize = 8;
/// A thread that has just acquired a lock briefly appears to wait for itself. Such a wait is left
/// out if it is shorter than this.
const JUST_LOCKED_NS: u64 = 100_000_000;
/// The offset of the owner's thread id in a mutex, the same as in glibc's.
const OWNER_OFFSET: u64 = 8;

fn blocker(process: u32, thread: u32, locked_at: Stack, before_recording: bool) -> Blocker {
    let thread = (thread != 0).then_some(thread);
    let thread_name = thread.and_then(|thread| Task { process, thread }.name());
    Blocker { thread, thread_name, locked_at, before_recording }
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
            Awaited::Lock => holders(file, threads, snapshot.process, wait),
            Awaited::Thread(other) => vec![(other, Vec::new())],
            _ => Vec::new(),
        };
        let has_just_locked =
            span.ns(wait.ticks) < JUST_LOCKED_NS && others.iter().any(|it| it.0 == snapshot.thread);
        list.extend((!has_just_locked).then_some((snapshot, wait, others)));
    }
    let describe = |(&ThreadSnapshot { process, thread, .. }, wait, others): (
        &ThreadSnapshot,
        &Wait,
        Vec<RawHolder>,
    )| {
        let (is_lock, locations) =
            (wait.awaited == Awaited::Lock, names.locations(wait.wanted.stack));
        let attached_late = is_lock && file.lease.get() != 0;
        let other = |(thread, site): RawHolder| {
            let site = names.locations_at(wait.image, &site);
            blocker(process, thread, names.stack(&site), attached_late && site.is_empty())
        };
        Blocked {
            process,
            thread,
            thread_name: Task { process, thread }.name(),
            kind: kind_name(wait.wanted.what.kind).into(),
            waits_for: others.into_iter().map(other).collect(),
            lock: is_lock.then(|| names.lock(wait.image, wait.wanted.address, wait.wanted.what)),
            wait_ns: span.ns(wait.ticks),
            before_recording: false,
            stack: names.stack(&locations),
        }
    };
    list.into_iter().map(describe).collect()
}

/// The threads of a running process that entered one of rlock's waits before the recording began.
/// The recording lacks them, so their stacks are unwound from outside.
pub fn unrecorded(file: &Recording, process: u32, span: Span, names: &mut Names) -> Vec<Blocked> {
    let Ok(memory) = process::memory(process) else { return Vec::new() };
    let all = process::threads(process);
    let recorded = || in_recorded_waits(file);
    let (before, mut list) = (recorded(), Vec::new());
    for &task in all.iter().filter(|task| !before.contains(task)).take(MAX_THREADS) {
        let state = task.state();
        let State::InFutex { address, stack_pointer, instruction } = state else { continue };
        let locations = names.unwind(process, &memory, stack_pointer, instruction);
        let (Some(kind), stack) = names.classify_wait(&locations) else { continue };
        if task.state() != state || recorded().contains(&task) {
            continue;
        }
        let mut owner = [0; 4];
        let has_owner = kind == Kind::Mutex
            && memory.read_exact_at(&mut owner, address.wrapping_add(OWNER_OFFSET)).is_ok();
        let owner = Task { process, thread: u32::from_ne_bytes(owner) };
        let owner = if has_owner && all.contains(&owner) { owner.thread } else { 0 };
        let (image, what) =
            (live_image(process), What { serial: 0, label: 0, kind, access: Access::Exclusive });
        list.push(Blocked {
            process,
            thread: task.thread,
            thread_name: task.name(),
            kind: kind_name(kind).into(),
            lock: kind.is_lock().then(|| names.lock(image, address, what)),
            wait_ns: span.elapsed_ns,
            before_recording: true,
            stack,
            waits_for: Vec::from_iter(
                kind.is_lock().then(|| blocker(process, owner, Vec::new(), true)),
            ),
        });
    }
    list
}
