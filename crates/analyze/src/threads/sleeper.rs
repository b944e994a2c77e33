//! Reads one sleeping thread from outside, without stopping it.
//!
//! The thread may wake at any moment. So its stack is copied first, and counts only if the thread
//! is then still in the same call.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use super::futex::{MUTEX, Object, mutex_owner};
use crate::process::{self, Futex, Position, State, Task};
use crate::symbols::{Library, Location, Names, WaitKind};
use rlock_report::model::Doing;

/// How much of a stack is copied at once. Words beyond that are read one by one.
const COPIED_BYTES: usize = 1 << 13;
const MAX_OBJECTS: usize = 1 << 14;

/// One sleep on a futex, which may last over many samples.
pub(super) struct Sleep {
    pub futex: Futex,
    position: Position,
    /// [`Task::sleeps`], if the stack could be read.
    number: Option<u64>,
    pub object: Object,
    /// Empty if the thread woke too soon.
    pub stack: Vec<Location>,
    pub holder: Option<Holder>,
    /// When the first sample and the last saw it.
    pub seen: (Instant, Instant),
    /// Whether the last two samples saw this sleep, with the same holder.
    pub is_steady: bool,
}

/// The thread that a sleeper waits for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Holder {
    Thread(Task),
    /// An id that is not one of the process's threads.
    Stranger(u32),
}

/// What a holder was doing.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Sighting {
    pub name: Option<String>,
    pub doing: Doing,
    pub stack: Vec<Location>,
}

/// What is remembered of one process from sample to sample.
#[derive(Default)]
pub(super) struct Sleepers {
    /// The id that each thread has for itself, and writes into a lock. In a container it is not ours.
    own_ids: HashMap<Task, u32>,
    by_own_id: HashMap<u32, Task>,
    /// What each futex was when it was last slept on.
    objects: HashMap<u64, Object>,
    /// The threads that were asleep on a futex in the last sample.
    pub sleeps: HashMap<Task, Sleep>,
    /// What the threads that they wait for were doing.
    sightings: HashMap<(u64, Holder), Sighting>,
}

/// Unwinds a thread that was in `state`. `None` if it has woken.
pub(super) fn stack(
    task: Task,
    state: State,
    memory: &File,
    names: &mut Names,
) -> Option<Vec<Location>> {
    let (State::InFutex(_, position) | State::InCall(_, position)) = state else { return None };
    let mut copy = [0; COPIED_BYTES];
    let length = memory.read_at(&mut copy, position.stack_pointer).ok()?;
    let read = |address: u64| {
        let offset = address.wrapping_sub(position.stack_pointer) as usize;
        let copied = copy[..length].get(offset..).and_then(<[u8]>::first_chunk);
        let mut word = copied.copied().unwrap_or_default();
        let is_sound = copied.is_some()
            || (memory.read_exact_at(&mut word, address).is_ok()
                && (is_code(address, position) || task.state() == state));
        is_sound.then(|| u64::from_ne_bytes(word))
    };
    (task.state() == state).then(|| names.unwind(task.process, position, read))
}

/// Whether an address is too far from the stack pointer to be on the stack. It is then code, which
/// does not change.
fn is_code(address: u64, position: Position) -> bool {
    address.wrapping_sub(position.stack_pointer) > 1 << 20
}

impl Sleepers {
    /// Begins a sample of a process with these threads. Returns the sleeps of the last one.
    pub fn begin(&mut self, threads: &[Task]) -> HashMap<Task, Sleep> {
        let own_id = |&task: &Task| {
            (task, self.own_ids.get(&task).copied().unwrap_or_else(|| task.own_id()))
        };
        self.own_ids = threads.iter().map(own_id).collect();
        self.by_own_id = self.own_ids.iter().map(|(&task, &id)| (id, task)).collect();
        if self.objects.len() > MAX_OBJECTS {
            self.objects.clear();
        }
        self.sightings.clear();
        std::mem::take(&mut self.sleeps)
    }

    /// Reads a thread that has just been found in a futex call. `last` is its sleep in the last
    /// sample.
    pub fn read(
        &mut self,
        task: Task,
        call: (Futex, Position),
        last: Option<Sleep>,
        memory: &File,
        names: &mut Names,
    ) {
        let sleep = self.sleep(task, call, last, memory, names);
        if let Some(holder) = sleep.holder.filter(|_| sleep.object.kind.is_lock())
            && self.sighting(&sleep).is_none()
        {
            let sighting = self.sight(&sleep, holder, memory, names);
            self.sightings.insert((sleep.object.address, holder), sighting);
        }
        self.sleeps.insert(task, sleep);
    }

    /// What the holder of the lock that `sleep` is for was doing.
    pub fn sighting(&self, sleep: &Sleep) -> Option<&Sighting> {
        self.sightings.get(&(sleep.object.address, sleep.holder?))
    }

    fn sleep(
        &mut self,
        task: Task,
        (futex, position): (Futex, Position),
        last: Option<Sleep>,
        memory: &File,
        names: &mut Names,
    ) -> Sleep {
        if let Some(last) = last.filter(|it| (it.futex, it.position) == (futex, position)) {
            // The holder is read first, so that it is from a moment at which the thread slept.
            let (holder, now) = (self.holder(last.object, futex, memory), Instant::now());
            if last.number.is_some() && last.number == task.sleeps() {
                let is_steady = holder == last.holder;
                return Sleep { holder, seen: (last.seen.0, now), is_steady, ..last };
            }
        }
        let (owner, state) = (mutex_owner(memory, futex), State::InFutex(futex, position));
        let stack = stack(task, state, memory, names).unwrap_or_default();
        let known = self.objects.get(&futex.address);
        let named = match known {
            _ if !stack.is_empty() => names.classify_wait(&stack),
            Some(known) => (known.kind, known.library),
            None => (WaitKind::Futex, Library::Other),
        };
        let owner = owner.and_then(|id| self.by_own_id.get(&id)).map(|&it| Holder::Thread(it));
        let was_mutex = known.is_some_and(|it| it.kind == MUTEX);
        let object = Object::new(futex, named, owner.is_some() || was_mutex);
        self.objects.insert(futex.address, object);
        let number = if stack.is_empty() { None } else { task.sleeps() };
        // The holder is read last, so that it still holds when we look at what it is doing.
        let holder = self.holder(object, futex, memory).or(owner);
        let now = Instant::now();
        Sleep { futex, position, number, object, stack, holder, seen: (now, now), is_steady: false }
    }

    fn holder(&self, object: Object, futex: Futex, memory: &File) -> Option<Holder> {
        let id = object.holder(memory, futex)?;
        // Only glibc's objects surely have the field, so only there is an unknown id believed. A
        // container's ids mean nothing to us.
        let has_our_ids = self.own_ids.iter().take(1).all(|(task, &id)| task.thread == id);
        let stranger = (object.library == Library::Glibc && has_our_ids).then_some(id);
        self.by_own_id.get(&id).map(|&it| Holder::Thread(it)).or(stranger.map(Holder::Stranger))
    }

    fn sight(&self, sleep: &Sleep, holder: Holder, memory: &File, names: &mut Names) -> Sighting {
        let task = match holder {
            Holder::Thread(task) => task,
            Holder::Stranger(id) => Task::main_thread(id),
        };
        let state = task.state();
        let still_holds = self.holder(sleep.object, sleep.futex, memory) == Some(holder);
        let (doing, stack) = match holder {
            Holder::Stranger(id) if process::exists(id) => (Doing::InAnotherProcess, None),
            // It has just unlocked, so any sleep is from after the hold.
            _ if !still_holds => (Doing::Running, None),
            _ if state != State::Awake => (Doing::Asleep, stack(task, state, memory, names)),
            _ if task.is_alive() => (Doing::Running, None),
            _ => (Doing::Ended, None),
        };
        Sighting { name: task.name(), doing, stack: stack.unwrap_or_default() }
    }
}
