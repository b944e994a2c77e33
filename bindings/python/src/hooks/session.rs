//! One recording: what it keeps for each lock and each wait, and the calls to `rlock-record`.
//!
//! A hold is entered after the lock is taken and removed as it is released, so the recording may
//! lack a hold but shows none that is over.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use foldhash::HashMap;
use pyo3::prelude::*;
use rlock_analyze::clock::Stopwatch;
use rlock_analyze::symbols::script;
use rlock_record::format::{Access, Kind, Serial, Use};
use rlock_record::{BriefStack, Caller, Identity, Lock, OtherWait, Outcome, Recorder, Site, Wait};

use super::lock_id::LockId;
use super::reader::{self, Reader};
use super::stack::{Key, Stack};

/// More stacks than these would not fit in the recording.
const MAX_STACKS: usize = 1 << 15;
/// Each name uses up the room of one stack in the recording.
const MAX_NAMED_BY_VARIABLE: u32 = 4096;

/// The profile knows a lock by its address, so each contended lock that is dropped starts a new
/// *generation* of addresses. Past this many, new locks at an old address are not told apart.
const MAX_GENERATIONS: u64 = 4096;
const GENERATION_SHIFT: u32 = 48;

/// What the recorder needs for each lock. A C lock keeps this in its own bytes.
struct LockState {
    /// The lock's address, with its generation in the bits that no address uses.
    address: u64,
    kind: Kind,
    identity: Identity,
    site: Site,
    /// The exclusive holder, or 0. Relaxed throughout: under the sessions' mutex.
    owner: AtomicU32,
    /// The lock has been taken or released since the recording began, so `owner` is right.
    is_owner_known: bool,
    is_named: bool,
    was_contended: bool,
}

impl LockState {
    fn new(id: LockId, generation: u64) -> Self {
        let generation = if id.is_shared { 0 } else { generation << GENERATION_SHIFT };
        // Every hold is seen here, so the kinds of C lock with one holder are all alike.
        let kind = if id.class == "RWLock" { Kind::RwLock } else { Kind::Mutex };
        let (identity, site, owner, is_owner_known, is_named, was_contended) = Default::default();
        let address = id.address ^ generation;
        Self { address, kind, identity, site, owner, is_owner_known, is_named, was_contended }
    }

    fn lock(&self) -> Lock<'_> {
        let Self { address, kind, identity, site, owner, .. } = self;
        Lock { address: *address, kind: *kind, identity, site, owner: Some(owner) }
    }
}

enum Stage {
    Lock(Wait),
    Other(OtherWait),
    /// The thread waits on a condition, and will need the lock again.
    Retake,
}

/// A wait under way. A thread has several on a condition, or if a signal handler waits in a wait.
pub struct Pending {
    pub thread: u32,
    address: u64,
    stage: Stage,
    /// The lock that the thread cannot go on without.
    pub needs: Option<Use>,
    /// When the wait began, if it has no time-out.
    blocking_since: Option<Instant>,
    /// The checker has found that the wait can never end.
    is_hung: bool,
}

pub struct Session {
    pub token: u64,
    /// Set to the calling thread by whoever takes the sessions' mutex.
    pub recorder: Recorder,
    stopwatch: Stopwatch,
    /// Whether Ctrl-C in a wait shows the blocked threads.
    pub explains_interrupts: bool,
    locks: HashMap<u64, LockState>,
    /// By the stack, and then by the class of a lock whose origin it is.
    callers: HashMap<Key, Vec<(Option<&'static str>, Caller)>>,
    codes: Vec<Py<PyAny>>,
    named_by_variable: u32,
    generation: u64,
    pub waits: Vec<Pending>,
    /// `None` if the `rlock` command reads the recording. Last, since it owns the memory.
    pub reader: Option<Reader>,
}

impl Session {
    pub fn new(
        token: u64,
        recorder: Recorder,
        reader: Option<Reader>,
        explains_interrupts: bool,
    ) -> Self {
        let (locks, callers, codes, named_by_variable, generation, waits) = Default::default();
        let stopwatch = Stopwatch::start();
        Self {
            token,
            recorder,
            stopwatch,
            explains_interrupts,
            locks,
            callers,
            codes,
            named_by_variable,
            generation,
            waits,
            reader,
        }
    }

    /// How many of the user's frames it keeps.
    pub fn depth(&self) -> usize {
        if self.recorder.checks() { 8 } else { 4 }
    }

    /// With a `class`, the stack is a lock's origin, and begins with that.
    fn caller(&mut self, stack: &Stack<'_>, class: Option<&'static str>) -> Caller {
        let mut known = self.callers.get(&stack.key).into_iter().flatten();
        if let Some(&(_, caller)) = known.find(|(other, _)| *other == class) {
            return caller;
        }
        let frames = class
            .map(|it| script::class_frame(it, stack.attribute()))
            .into_iter()
            .chain(stack.frames());
        let caller = script::caller(self.recorder, frames);
        if self.callers.len() < MAX_STACKS {
            self.callers.entry(stack.key.clone()).or_default().push((class, caller));
            self.codes.extend(stack.codes());
        }
        caller
    }

    /// The first call for a lock notes where it was made, or first used.
    pub fn register(&mut self, id: LockId, stack: &Stack<'_>) {
        if self.locks.contains_key(&id.address) {
            return;
        }
        let (state, origin) =
            (LockState::new(id, self.generation), self.caller(stack, Some(id.class)));
        if id.is_shared {
            // Every process gives it the same serial.
            let number = (id.address % u64::from(Serial::NUMBER - 1)) as u32 + 1;
            self.recorder.classify(state.lock(), Serial::SHARED | Serial::ROBUST | number);
        }
        if id.class == "RLock" {
            self.recorder.classify(state.lock(), Serial::OWNED);
        }
        self.recorder.register(state.lock(), origin);
        if id.is_shared {
            self.recorder.share(state.lock());
        }
        self.locks.insert(id.address, state);
    }

    /// The lock, which is registered if it is new, and how this call is known to the recorder.
    fn lock(&mut self, id: LockId, stack: &Stack<'_>) -> (Lock<'_>, Caller) {
        self.register(id, stack);
        let caller = self.caller(stack, None);
        (self.locks[&id.address].lock(), caller)
    }

    /// Tells the checker that the lock comes after those that the thread holds. A call with a
    /// time-out cannot deadlock, so it sets no order.
    pub fn note_order(&mut self, id: LockId, stack: &Stack<'_>, is_blocking: bool) {
        let recorder = self.recorder;
        if is_blocking && recorder.checks() {
            let (lock, caller) = self.lock(id, stack);
            recorder.acquiring(lock, id.access, true, caller, &mut BriefStack::default());
            self.reader.iter().for_each(Reader::keep_up);
        }
    }

    pub fn acquired(&mut self, id: LockId, stack: &Stack<'_>) {
        let (recorder, mut brief) = (self.recorder, BriefStack::default());
        let (lock, caller) = self.lock(id, stack);
        recorder.acquiring(lock, id.access, false, caller, &mut brief);
        recorder.acquired(lock, id.access, caller, &brief);
        if id.is_shared {
            recorder.publish_holder(lock);
        }
        if let Some(state) = self.locks.get_mut(&id.address) {
            let is_exclusive = id.access == Access::Exclusive;
            *state.owner.get_mut() = if is_exclusive { recorder.thread() } else { 0 };
            state.is_owner_known = true;
        }
    }

    /// Whether a release now may end a hold of another thread's, or one that was not seen.
    pub fn needs_stack_to_release(&self, id: LockId) -> bool {
        let is_own = |state: &LockState| match id.access {
            Access::Exclusive => state.owner.load(Relaxed) == self.recorder.thread(),
            _ => state.is_owner_known,
        };
        self.locks.get(&id.address).is_some_and(|state| !is_own(state))
    }

    pub fn releasing(&mut self, id: LockId, stack: Option<&Stack<'_>>) {
        let caller = stack.map_or(script::NOWHERE, |stack| self.caller(stack, None));
        let Some(state) = self.locks.get_mut(&id.address) else { return };
        let is_owned = std::mem::take(state.owner.get_mut()) != 0;
        let is_owner_known = std::mem::replace(&mut state.is_owner_known, true);
        if is_owner_known && !is_owned && id.access == Access::Exclusive && !id.is_shared {
            // Its holder has not been entered yet, so this is another thread: it is a semaphore.
            self.recorder.classify(state.lock(), Serial::UNCHECKED);
        }
        if let Some(charge) = self.recorder.releasing(state.lock(), caller) {
            self.recorder.released(charge, caller);
        }
        self.reader.iter().for_each(Reader::keep_up);
    }

    /// Ends the lock's hold, whoever has it.
    pub fn reset(&mut self, id: LockId) {
        if let Some(state) = self.locks.get_mut(&id.address)
            && let holder @ 1.. = std::mem::take(state.owner.get_mut())
        {
            self.recorder.for_thread(holder).releasing(state.lock(), script::NOWHERE);
        }
    }

    pub fn forget(&mut self, id: LockId) {
        let is_held = |state: &LockState| state.owner.load(Relaxed) != 0;
        if id.is_shared {
            // Another object may have it open.
            let is_in_use = self.waits.iter().any(|wait| wait.address == id.address)
                || self.locks.get(&id.address).is_some_and(is_held);
            if !is_in_use {
                self.locks.remove(&id.address);
            }
            return;
        }
        // In Python it is no fault to drop a lock that is held.
        self.reset(id);
        if let Some(state) = self.locks.remove(&id.address) {
            self.generation = MAX_GENERATIONS.min(self.generation + u64::from(state.was_contended));
            self.recorder.destroyed(state.lock());
            self.reader.iter().for_each(Reader::keep_up);
        }
    }

    /// A name `by_variable` does not replace another.
    pub fn name(&mut self, id: LockId, name: &str, by_variable: bool) {
        let Some(state) = self.locks.get_mut(&id.address) else { return };
        if !by_variable || !state.is_named && self.named_by_variable < MAX_NAMED_BY_VARIABLE {
            (state.is_named, self.named_by_variable) = (true, self.named_by_variable + 1);
            self.recorder.rename(state.lock(), name.as_bytes());
        }
    }

    fn add_wait(&mut self, address: u64, stage: Stage, needs: Option<Use>, is_blocking: bool) {
        let (thread, blocking_since) = (self.recorder.thread(), is_blocking.then(Instant::now));
        self.waits.push(Pending { thread, address, stage, needs, blocking_since, is_hung: false });
    }

    /// `None` for a wait that began before the recording did.
    fn remove_wait(&mut self, address: u64) -> Option<Stage> {
        let mine = (self.recorder.thread(), address);
        let place = self.waits.iter().rposition(|wait| (wait.thread, wait.address) == mine)?;
        Some(self.waits.remove(place).stage)
    }

    /// The lock and the call, as the checker knows them.
    pub fn need(&mut self, id: LockId, stack: &Stack<'_>) -> Use {
        let recorder = self.recorder;
        let (lock, caller) = self.lock(id, stack);
        recorder.usage(lock, id.access, caller)
    }

    /// A retake is the end of a wait on a condition, and not the lock's contention.
    pub fn before_wait(
        &mut self,
        id: LockId,
        stack: &Stack<'_>,
        is_blocking: bool,
        is_retake: bool,
    ) {
        let (recorder, needs) = (self.recorder, is_blocking.then(|| self.need(id, stack)));
        let (lock, caller) = self.lock(id, stack);
        let wait = recorder.before_wait(lock, id.access, !is_blocking, is_retake, caller);
        self.locks.entry(id.address).and_modify(|state| state.was_contended |= !is_retake);
        self.add_wait(id.address, Stage::Lock(wait), needs, is_blocking);
    }

    /// Notes that the thread, which is about to wait on a condition, will need the lock again.
    pub fn expect_retake(&mut self, id: LockId, stack: &Stack<'_>) {
        let needs = self.need(id, stack);
        self.add_wait(id.address, Stage::Retake, Some(needs), false);
    }

    pub fn expects_retake(&self, address: u64) -> bool {
        let mine = (self.recorder.thread(), address);
        self.waits
            .iter()
            .any(|it| (it.thread, it.address) == mine && matches!(it.stage, Stage::Retake))
    }

    pub fn end_wait(&mut self, address: u64, has_succeeded: bool) {
        match self.remove_wait(address) {
            Some(Stage::Lock(wait)) => {
                if let Some(state) = self.locks.get(&address).filter(|_| !has_succeeded) {
                    self.recorder.charge_holder(state.lock());
                }
                self.recorder.after_wait(wait, true, has_succeeded);
            }
            Some(Stage::Other(wait)) => {
                wait.end(if has_succeeded { Outcome::Woken } else { Outcome::GaveUp });
            }
            Some(Stage::Retake) | None => {}
        }
    }

    /// `target` is the thread being joined, or 0.
    pub fn before_other_wait(
        &mut self,
        (kind, address): (Kind, u64),
        stack: &Stack<'_>,
        is_blocking: bool,
        target: u32,
    ) {
        let mut wait = self.recorder.will_wait(kind, address);
        wait.describe(!is_blocking, target, self.caller(stack, None));
        let latest = self.waits.iter().rfind(|wait| wait.thread == self.recorder.thread());
        if let Some(Pending { stage: Stage::Retake, address, .. }) = latest
            && let Some(state) = self.locks.get(address)
        {
            self.recorder.will_retake(state.lock());
        }
        self.add_wait(address, Stage::Other(wait), None, is_blocking);
    }

    pub fn blocked_threads(&self) -> String {
        reader::blocked_threads(self.recorder.file(), self.stopwatch.stop())
    }

    /// Why the calling thread is to give up its wait, if it is.
    pub fn hang(&mut self, is_main_thread: bool) -> Option<String> {
        let (reader, me) = (self.reader.as_mut()?, self.recorder.thread());
        let hung = reader.hung_threads();
        let mut hung_waits =
            Vec::from_iter(self.waits.iter_mut().filter(|it| hung.contains(&it.thread)));
        // A join returns by itself once the lock's waiter has given up.
        let is_for_lock = |wait: &&mut Pending| matches!(wait.stage, Stage::Lock(_));
        if hung_waits.iter().any(is_for_lock) {
            hung_waits.retain(is_for_lock);
        }
        hung_waits.into_iter().for_each(|wait| wait.is_hung = true);

        let wait = self.waits.iter().rfind(|wait| wait.thread == me)?;
        let waited = wait.blocking_since?.elapsed();
        if wait.is_hung {
            return Some("this wait can never end".into());
        }
        (is_main_thread && reader.is_too_long(waited)).then(|| {
            let seconds = waited.as_secs_f64();
            format!("this wait has not ended in {seconds:.1} s\n{}", self.blocked_threads())
        })
    }

    pub fn will_wake(&mut self, address: u64, stack: &Stack<'_>) {
        if self.recorder.is_awaited(address) {
            let caller = self.caller(stack, None);
            self.recorder.will_wake::<1>(address, caller);
        }
    }
}
