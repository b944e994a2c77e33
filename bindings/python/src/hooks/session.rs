//! One recording: what it keeps for each lock and each wait, and the calls to `rlock-record`.
//!
//! A hold is entered after the lock is taken and removed as it is released, so the recording may
//! lack a hold but shows none that is over.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use pyo3::prelude::*;
use rlock_analyze::clock::Stopwatch;
use rlock_analyze::symbols::script;
use rlock_record::format::{
    Access, Kind, LAST_THREAD_ID, Serial, THREADS, Use, is_shared_address, mix,
};
use rlock_record::{BriefStack, Caller, Identity, Lock, OtherWait, Outcome, Recorder, Site, Wait};

use super::lock_id::LockId;
use super::memory::Memory;
use super::observer::SharedReader;
use super::orders::Births;
use super::reader::{self, Hangs};
use super::stack::{Key, Stack};

/// More stacks than these would not fit in the recording.
const MAX_STACKS: usize = 1 << 15;
/// Past this many, the orders that have been noted are forgotten, and so noted again.
const MAX_ORDERS: usize = 1 << 16;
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
    /// Any thread may release it.
    may_be_handed_on: bool,
    identity: Identity,
    site: Site,
    /// The exclusive holder, or 0. Relaxed throughout: under the sessions' mutex.
    owner: AtomicU32,
    /// The lock has been taken or released since the recording began, so `owner` is right.
    is_owner_known: bool,
    is_named: bool,
    was_contended: bool,
    /// Its making, an acquire or a release has been seen, so no hold is from before the recording.
    has_history: bool,
    /// By thread, the first call that could have waited for it; see [`Session::end_earlier_hold`].
    askers: HashMap<u32, (Access, Caller)>,
}

impl LockState {
    fn new(id: LockId, generation: u64) -> Self {
        let generation = if id.is_shared { 0 } else { generation << GENERATION_SHIFT };
        // Every hold is seen here, so the kinds of C lock with one holder are all alike.
        let kind = if id.class == "RWLock" { Kind::RwLock } else { Kind::Mutex };
        let (identity, site, owner, is_owner_known, is_named, was_contended) = Default::default();
        let address = id.address ^ generation;
        let may_be_handed_on = id.traits() & (Serial::OWNED | Serial::ROBUST) == 0;
        Self {
            address,
            kind,
            may_be_handed_on,
            identity,
            site,
            owner,
            is_owner_known,
            is_named,
            was_contended,
            has_history: false,
            askers: HashMap::default(),
        }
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
}

type Usage = (Option<&'static str>, bool);

pub struct Session {
    pub token: u64,
    /// Set to the calling thread by whoever takes the sessions' mutex.
    pub recorder: Recorder,
    stopwatch: Stopwatch,
    pub hangs: Hangs,
    /// Whether [`Hangs::limit`] applies now.
    pub is_timed: bool,
    locks: HashMap<u64, LockState>,
    /// By the stack, and then by the class of a lock whose origin it is, and whether it is scoped.
    callers: HashMap<Key, Vec<(Usage, Caller)>>,
    codes: Vec<Py<PyAny>>,
    /// The hashes from [`Self::new_order`].
    orders: HashSet<u64>,
    named_by_variable: u32,
    generation: u64,
    pub waits: Vec<Pending>,
    /// Only in a worker of pytest-xdist.
    pub births: Option<Births>,
    /// The key of the thread that last began a `fork`, and the end of the log then.
    pub last_fork: (u64, u64),
    /// `None` if another process reads the recording.
    pub reader: Option<SharedReader>,
    /// `None` for the recording of the `rlock` command. Last, since all else refers to it.
    pub memory: Option<Memory>,
}

impl Session {
    pub fn new(recorder: Recorder, hangs: Hangs, memory: Option<Memory>) -> Self {
        let (token, locks, callers, codes, orders, named_by_variable, generation) =
            Default::default();
        let (stopwatch, (waits, births, last_fork, reader)) =
            (Stopwatch::start(), Default::default());
        Self {
            token,
            recorder,
            stopwatch,
            hangs,
            is_timed: true,
            locks,
            callers,
            codes,
            orders,
            named_by_variable,
            generation,
            waits,
            births,
            last_fork,
            reader,
            memory,
        }
    }

    /// Whether it is a check of a block or of pytest, which ends a hang by an exception.
    pub fn ends_hangs(&self) -> bool {
        self.recorder.checks() && self.memory.is_some()
    }

    /// Whether the process that read the recording has stopped doing so.
    pub fn is_over(&self) -> bool {
        self.memory.as_ref().is_some_and(|memory| memory.contents.is_over.get() != 0)
    }

    /// Those of the locks that still exist.
    pub fn serials(&self) -> HashSet<u32> {
        self.locks.values().map(|state| state.lock().serial()).collect()
    }

    /// How many of the user's frames it keeps.
    pub fn depth(&self) -> usize {
        if self.recorder.checks() { 8 } else { 4 }
    }

    /// With a `class`, the stack is a lock's origin, and begins with that.
    fn caller(&mut self, stack: &Stack<'_>, class: Option<&'static str>) -> Caller {
        self.caller_for(stack, (class, stack.is_scoped))
    }

    /// How a call that a finding may be about is known. Whole stacks never fill the recording.
    fn whole_caller(&mut self, stack: &Stack<'_>) -> Caller {
        let has_room = !self.recorder.file().labels.is_crowded();
        let is_kept = |it: &&Stack<'_>| has_room || self.callers.contains_key(&it.key);
        self.caller_for(stack.whole().filter(is_kept).unwrap_or(stack), (None, stack.is_scoped))
    }

    fn caller_for(&mut self, stack: &Stack<'_>, usage @ (class, is_scoped): Usage) -> Caller {
        let mut known = self.callers.get(&stack.key).into_iter().flatten();
        if let Some(&(_, caller)) = known.find(|(other, _)| *other == usage) {
            return caller;
        }
        let frames = class
            .map(|it| script::class_frame(it, stack.attribute()))
            .into_iter()
            .chain(stack.frames());
        let caller = script::caller(self.recorder, frames, is_scoped);
        if self.callers.len() < MAX_STACKS {
            self.callers.entry(stack.key.clone()).or_default().push((usage, caller));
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
        self.recorder.classify(state.lock(), id.traits());
        if id.is_shared {
            // Every process gives it the same serial.
            let number = (id.address % u64::from(Serial::NUMBER - 1)) as u32 + 1;
            self.recorder.classify(state.lock(), number);
            let has_room = self.named_by_variable < MAX_NAMED_BY_VARIABLE;
            self.named_by_variable += u32::from(has_room);
            self.recorder.register_shared(state.lock(), origin, has_room);
            self.recorder.share(state.lock());
        } else {
            self.recorder.register(state.lock(), origin);
        }
        if let Some(births) = self.births.as_mut().filter(|_| stack.has_made_lock) {
            births.note(state.lock().serial(), origin, stack);
        }
        self.locks.insert(id.address, LockState { has_history: stack.has_made_lock, ..state });
    }

    /// The lock, which is registered if it is new, and how this call is known to the recorder.
    fn lock(&mut self, id: LockId, stack: &Stack<'_>) -> (Lock<'_>, Caller) {
        self.register(id, stack);
        let caller = self.whole_caller(stack);
        (self.locks[&id.address].lock(), caller)
    }

    /// The locks that a check knows the caller to hold, each as its address and its packed `What`.
    pub fn holds(&self) -> impl Iterator<Item = [u64; 2]> {
        let threads = &self.recorder.file().threads;
        let holds = threads.find(self.recorder.thread_key()).map(|thread| threads.in_use(thread));
        holds.into_iter().flatten().map(|(hold, what)| [hold.address.get(), what])
    }

    /// A hash of the thread, its holds, the lock and the innermost frames. `None` if it holds
    /// nothing, or that order has been noted.
    pub fn new_order(&mut self, id: LockId, stack: &Stack<'_>) -> Option<u64> {
        self.holds().next().filter(|_| self.recorder.checks())?;
        self.register(id, stack);
        let wanted = [id.address, self.locks[&id.address].lock().serial().into(), id.access as u64];
        let frames = stack.key.iter().flatten().map(|&word| word as u64);
        let words = self.holds().flatten().chain(wanted).chain(frames);
        let hash = words.fold(mix(0, self.recorder.thread_key()), mix);
        (!self.orders.contains(&hash)).then_some(hash)
    }

    /// Tells the checker that the lock comes after those that the thread holds. A call with a
    /// time-out cannot deadlock, so it sets no order.
    pub fn note_order(&mut self, id: LockId, stack: &Stack<'_>, is_blocking: bool) {
        let recorder = self.recorder;
        if !is_blocking || !recorder.checks() {
            return;
        }
        self.register(id, stack);
        if !self.locks[&id.address].askers.contains_key(&recorder.thread()) {
            let call = (id.access, self.caller(stack, None));
            self.locks.entry(id.address).and_modify(|state| {
                // Only a thread that is older than the recording needs its entry, and most are new.
                if state.askers.len() < THREADS {
                    state.askers.insert(recorder.thread(), call);
                }
            });
        }
        if let Some(hash) = self.new_order(id, stack) {
            if self.orders.len() == MAX_ORDERS {
                self.orders.clear();
            }
            self.orders.insert(hash);
            if !stack.is_for_proxy() {
                let (lock, caller) = self.lock(id, stack);
                recorder.acquiring(lock, id.access, true, caller, &mut BriefStack::default());
            }
        }
    }

    /// Whether a release now would end a hold that began before the check.
    pub fn may_have_earlier_hold(&self, id: LockId) -> bool {
        self.recorder.checks() && self.locks.get(&id.address).is_none_or(|it| !it.has_history)
    }

    /// If the caller is ending a hold from before the check, every lock that it has asked for since
    /// came after this one. A virtual thread, which holds nothing else, sets those orders now.
    pub fn end_earlier_hold(&mut self, id: LockId, stack: &Stack<'_>) {
        if !self.may_have_earlier_hold(id) {
            return;
        }
        self.register(id, stack);
        self.locks.entry(id.address).and_modify(|state| state.has_history = true);
        self.recorder.expect_virtual_thread(LAST_THREAD_ID);
        let (me, recorder) = (self.recorder.thread(), self.recorder.for_thread(LAST_THREAD_ID));
        let (held, mut brief) = (self.locks[&id.address].lock(), BriefStack::default());
        recorder.acquiring(held, id.access, false, script::NOWHERE, &mut brief);
        recorder.acquired(held, id.access, script::NOWHERE, &brief);
        for state in self.locks.values().filter(|state| state.address != held.address) {
            if let Some(&(access, caller)) = state.askers.get(&me) {
                recorder.acquiring(state.lock(), access, true, caller, &mut BriefStack::default());
            }
        }
        recorder.releasing(held, script::NOWHERE);
    }

    /// The check is ending. A hold that has outlasted it set orders that nobody saw. They can be in
    /// a cycle only if a thread has asked for that lock under another, and so waits still.
    pub fn note_earlier_holds_left(&self) {
        let threads = &self.recorder.file().threads;
        let hides_cycle = |wait: &Pending| {
            let waiter = threads.find(self.recorder.for_thread(wait.thread).thread_key());
            let is_unknown = |it: &LockState| !it.has_history && !is_shared_address(it.address);
            matches!(wait.stage, Stage::Lock(_))
                && self.locks.get(&wait.address).is_some_and(is_unknown)
                && waiter.is_some_and(|thread| threads.in_use(thread).next().is_some())
        };
        if self.recorder.checks() && self.waits.iter().any(hides_cycle) {
            let reason = "a thread that held a lock waited for one that was taken before the check";
            self.recorder.note_gap("earlier hold", reason);
        }
    }

    pub fn acquired(&mut self, id: LockId, stack: &Stack<'_>) {
        if id.is_foreign {
            // A call that is not recorded, such as one of the interpreter's, may have released it.
            self.reset(id);
        }
        let (recorder, mut brief) = (self.recorder, BriefStack::default());
        self.register(id, stack);
        let (caller, lock) = (self.caller(stack, None), self.locks[&id.address].lock());
        recorder.acquiring(lock, id.access, false, caller, &mut brief);
        recorder.acquired(lock, id.access, caller, &brief);
        if let Some(state) = self.locks.get_mut(&id.address) {
            let is_exclusive = id.access == Access::Exclusive;
            *state.owner.get_mut() = if is_exclusive { recorder.thread() } else { 0 };
            (state.is_owner_known, state.has_history) = (true, true);
        }
    }

    /// Whether a release now may end a hold of another thread's, or one that was not seen.
    pub fn needs_stack_to_release(&self, id: LockId) -> bool {
        let is_own = |state: &LockState| match id.access {
            Access::Exclusive => state.owner.load(Relaxed) == self.recorder.thread(),
            _ => state.is_owner_known,
        };
        self.locks.get(&id.address).map_or(self.recorder.checks(), |state| !is_own(state))
    }

    pub fn releasing(&mut self, id: LockId, stack: Option<&Stack<'_>>) {
        stack.iter().for_each(|stack| self.end_earlier_hold(id, stack));
        let caller = stack.map_or(script::NOWHERE, |stack| self.whole_caller(stack));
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
    }

    /// Ends the lock's hold, whoever has it.
    pub fn reset(&mut self, id: LockId) {
        if let Some(state) = self.locks.get_mut(&id.address)
            && let holder @ 1.. = std::mem::take(state.owner.get_mut())
        {
            self.recorder.for_thread(holder).releasing(state.lock(), script::NOWHERE);
        }
    }

    /// Ends the caller's holds of the locks that any thread may release, though they stay locked.
    pub fn hand_on_holds(&mut self) {
        let (recorder, me) = (self.recorder, self.recorder.thread());
        if recorder.file().threads.find(recorder.thread_key()).is_none() {
            return;
        }
        let is_mine = |it: &&mut LockState| it.may_be_handed_on && it.owner.load(Relaxed) == me;
        for state in self.locks.values_mut().filter(is_mine) {
            (*state.owner.get_mut(), state.is_owner_known) = (0, false);
            recorder.releasing(state.lock(), script::NOWHERE);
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
        self.waits.push(Pending { thread, address, stage, needs, blocking_since });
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
        let needs = (is_blocking && !id.is_foreign).then(|| self.need(id, stack));
        let recorder = self.recorder;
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

    /// Has [`Hangs::limit`] apply to the wait that the caller has just begun.
    pub fn limit_latest_wait(&mut self) {
        let me = self.recorder.thread();
        if let Some(wait) = self.waits.iter_mut().rfind(|wait| wait.thread == me) {
            wait.blocking_since = Some(Instant::now());
        }
    }

    /// Why the calling thread is to give up its wait, if it is.
    pub fn hang(&self, is_main_thread: bool) -> Option<String> {
        let (memory, me) = (self.memory.as_ref()?, self.recorder.thread());
        let waited = self.waits.iter().rfind(|wait| wait.thread == me)?.blocking_since?.elapsed();
        let slot = self.recorder.file().threads.find(self.recorder.thread_key());
        let since = slot.map(|slot| slot.waiting.since.get()).filter(|&since| since != 0);
        if since == Some(memory.contents.hung_wait(me).get()) {
            return Some("this wait can never end".into());
        }
        (is_main_thread && self.is_timed && waited >= self.hangs.limit?).then(|| {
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
