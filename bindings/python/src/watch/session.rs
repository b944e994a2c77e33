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

use super::reader::{self, Reader};
use super::stack::{Key, Stack};
use super::subject::Subject;

/// More stacks than these would not fit in the recording.
const MOST_STACKS: usize = 1 << 15;
/// A name takes the room of a stack.
const MOST_NAMED_BY_VARIABLE: u32 = 4096;

/// The profile counts locks at one address as one. So after this many contended locks have gone,
/// their successors are no longer told apart.
const MOST_GENERATIONS: u64 = 4096;
const GENERATION_SHIFT: u32 = 48;

/// What a C lock has inside it.
struct Note {
    /// The subject's, with its generation in the bits that no address uses.
    address: u64,
    kind: Kind,
    identity: Identity,
    site: Site,
    /// The exclusive holder, or 0. Relaxed throughout: under the sessions' mutex.
    owner: AtomicU32,
    /// The lock has been taken or released since the recording began, so `owner` is right.
    is_followed: bool,
    is_named: bool,
    was_contended: bool,
}

impl Note {
    fn new(subject: Subject, generation: u64) -> Self {
        let generation = if subject.is_shared { 0 } else { generation << GENERATION_SHIFT };
        // Every hold is seen here, so the kinds of C lock with one holder are all alike.
        let kind = if subject.class == "RWLock" { Kind::RwLock } else { Kind::Mutex };
        let (identity, site, owner, is_followed, is_named, was_contended) = Default::default();
        let address = subject.address ^ generation;
        Self { address, kind, identity, site, owner, is_followed, is_named, was_contended }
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
    patient_since: Option<Instant>,
    /// The checker has found that the wait can never end.
    is_doomed: bool,
}

pub struct Session {
    pub token: u64,
    /// Set to the calling thread by whoever takes the sessions' mutex.
    pub recorder: Recorder,
    stopwatch: Stopwatch,
    /// Whether Ctrl-C in a wait shows the blocked threads.
    pub is_loud: bool,
    notes: HashMap<u64, Note>,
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
    pub fn new(token: u64, recorder: Recorder, reader: Option<Reader>, is_loud: bool) -> Self {
        let (notes, callers, codes, named_by_variable, generation, waits) = Default::default();
        let stopwatch = Stopwatch::start();
        Self {
            token,
            recorder,
            stopwatch,
            is_loud,
            notes,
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
        let frames = class.map(script::class_frame).into_iter().chain(stack.frames());
        let caller = script::caller(self.recorder, frames);
        if self.callers.len() < MOST_STACKS {
            self.callers.entry(stack.key.clone()).or_default().push((class, caller));
            self.codes.extend(stack.codes());
        }
        caller
    }

    /// The first call for a lock notes where it was made, or first used.
    pub fn meet(&mut self, subject: Subject, stack: &Stack<'_>) {
        if self.notes.contains_key(&subject.address) {
            return;
        }
        let (note, origin) =
            (Note::new(subject, self.generation), self.caller(stack, Some(subject.class)));
        if subject.is_shared {
            // Every process gives it the same serial.
            let number = (subject.address % u64::from(Serial::NUMBER - 1)) as u32 + 1;
            self.recorder.classify(note.lock(), Serial::SHARED | Serial::ROBUST | number);
        }
        self.recorder.register(note.lock(), origin);
        self.notes.insert(subject.address, note);
    }

    /// The lock, which has been met, and how this call is known to the recorder.
    fn lock(&mut self, subject: Subject, stack: &Stack<'_>) -> (Lock<'_>, Caller) {
        self.meet(subject, stack);
        let caller = self.caller(stack, None);
        (self.notes[&subject.address].lock(), caller)
    }

    /// If the thread `insists`, the lock comes after those that it holds.
    pub fn asks(&mut self, subject: Subject, stack: &Stack<'_>, insists: bool) {
        let recorder = self.recorder;
        if insists && recorder.checks() {
            let (lock, caller) = self.lock(subject, stack);
            recorder.acquiring(lock, subject.access, true, caller, &mut BriefStack::default());
            self.reader.iter().for_each(Reader::keep_up);
        }
    }

    pub fn took(&mut self, subject: Subject, stack: &Stack<'_>) {
        let (recorder, mut brief) = (self.recorder, BriefStack::default());
        let (lock, caller) = self.lock(subject, stack);
        recorder.acquiring(lock, subject.access, false, caller, &mut brief);
        recorder.acquired(lock, subject.access, caller, &brief);
        if let Some(note) = self.notes.get_mut(&subject.address) {
            let is_exclusive = subject.access == Access::Exclusive;
            *note.owner.get_mut() = if is_exclusive { recorder.thread() } else { 0 };
            note.is_followed = true;
        }
    }

    /// Whether a release now may end a hold of another thread's, or one that was not seen.
    pub fn needs_stack_to_release(&self, subject: Subject) -> bool {
        let is_own = |note: &Note| match subject.access {
            Access::Exclusive => note.owner.load(Relaxed) == self.recorder.thread(),
            _ => note.is_followed,
        };
        self.notes.get(&subject.address).is_some_and(|note| !is_own(note))
    }

    pub fn released(&mut self, subject: Subject, stack: Option<&Stack<'_>>) {
        let caller = stack.map_or(script::NOWHERE, |stack| self.caller(stack, None));
        let Some(note) = self.notes.get_mut(&subject.address) else { return };
        let is_owned = std::mem::take(note.owner.get_mut()) != 0;
        let is_followed = std::mem::replace(&mut note.is_followed, true);
        if is_followed && !is_owned && subject.access == Access::Exclusive && !subject.is_shared {
            // Its holder has not been entered yet, so this is another thread: it is a semaphore.
            self.recorder.classify(note.lock(), Serial::UNCHECKED);
        }
        if let Some(charge) = self.recorder.releasing(note.lock(), caller) {
            self.recorder.released(charge, caller);
        }
        self.reader.iter().for_each(Reader::keep_up);
    }

    /// Ends the lock's hold, whoever has it.
    pub fn reset(&mut self, subject: Subject) {
        if let Some(note) = self.notes.get_mut(&subject.address)
            && let holder @ 1.. = std::mem::take(note.owner.get_mut())
        {
            self.recorder.for_thread(holder).releasing(note.lock(), script::NOWHERE);
        }
    }

    pub fn forget(&mut self, subject: Subject) {
        let is_held = |note: &Note| note.owner.load(Relaxed) != 0;
        if subject.is_shared {
            // Another object may have it open.
            let is_in_use = self.waits.iter().any(|wait| wait.address == subject.address)
                || self.notes.get(&subject.address).is_some_and(is_held);
            if !is_in_use {
                self.notes.remove(&subject.address);
            }
            return;
        }
        // In Python it is no fault to drop a lock that is held.
        self.reset(subject);
        if let Some(note) = self.notes.remove(&subject.address) {
            self.generation = MOST_GENERATIONS.min(self.generation + u64::from(note.was_contended));
            self.recorder.destroyed(note.lock());
            self.reader.iter().for_each(Reader::keep_up);
        }
    }

    /// A name `by_variable` does not replace another.
    pub fn name(&mut self, subject: Subject, name: &str, by_variable: bool) {
        let Some(note) = self.notes.get_mut(&subject.address) else { return };
        if !by_variable || !note.is_named && self.named_by_variable < MOST_NAMED_BY_VARIABLE {
            (note.is_named, self.named_by_variable) = (true, self.named_by_variable + 1);
            self.recorder.rename(note.lock(), name.as_bytes());
        }
    }

    fn add_wait(&mut self, address: u64, stage: Stage, needs: Option<Use>, insists: bool) {
        let (thread, patient_since) = (self.recorder.thread(), insists.then(Instant::now));
        self.waits.push(Pending { thread, address, stage, needs, patient_since, is_doomed: false });
    }

    /// `None` for a wait that began before the recording did.
    fn remove_wait(&mut self, address: u64) -> Option<Stage> {
        let mine = (self.recorder.thread(), address);
        let place = self.waits.iter().rposition(|wait| (wait.thread, wait.address) == mine)?;
        Some(self.waits.remove(place).stage)
    }

    pub fn need(&mut self, subject: Subject, stack: &Stack<'_>) -> Use {
        let recorder = self.recorder;
        let (lock, caller) = self.lock(subject, stack);
        recorder.usage(lock, subject.access, caller)
    }

    /// A retake is the end of a wait on a condition, and not the lock's contention.
    pub fn begin_wait(
        &mut self,
        subject: Subject,
        stack: &Stack<'_>,
        insists: bool,
        is_retake: bool,
    ) {
        let (recorder, needs) = (self.recorder, insists.then(|| self.need(subject, stack)));
        let (lock, caller) = self.lock(subject, stack);
        let wait = recorder.before_wait(lock, subject.access, !insists, is_retake, caller);
        self.notes.entry(subject.address).and_modify(|note| note.was_contended |= !is_retake);
        self.add_wait(subject.address, Stage::Lock(wait), needs, insists);
    }

    pub fn promise_retake(&mut self, subject: Subject, stack: &Stack<'_>) {
        let needs = self.need(subject, stack);
        self.add_wait(subject.address, Stage::Retake, Some(needs), false);
    }

    pub fn end_wait(&mut self, address: u64, has_succeeded: bool) {
        match self.remove_wait(address) {
            Some(Stage::Lock(wait)) => {
                if let Some(note) = self.notes.get(&address).filter(|_| !has_succeeded) {
                    self.recorder.charge_holder(note.lock());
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
    pub fn begin_other_wait(
        &mut self,
        (kind, address): (Kind, u64),
        stack: &Stack<'_>,
        insists: bool,
        target: u32,
    ) {
        let mut wait = self.recorder.will_wait(kind, address);
        wait.describe(!insists, target, self.caller(stack, None));
        let latest = self.waits.iter().rfind(|wait| wait.thread == self.recorder.thread());
        if let Some(Pending { stage: Stage::Retake, address, .. }) = latest
            && let Some(note) = self.notes.get(address)
        {
            self.recorder.will_retake(note.lock());
        }
        self.add_wait(address, Stage::Other(wait), None, insists);
    }

    pub fn blocked_threads(&self) -> String {
        reader::blocked_threads(self.recorder.file(), self.stopwatch.stop())
    }

    /// Why the calling thread is to give up its wait, if it is.
    pub fn hang(&mut self, is_main_thread: bool) -> Option<String> {
        let (reader, me) = (self.reader.as_mut()?, self.recorder.thread());
        let hung = reader.hung_threads();
        let mut doomed =
            Vec::from_iter(self.waits.iter_mut().filter(|it| hung.contains(&it.thread)));
        // A join returns by itself once the lock's waiter has given up.
        let is_for_lock = |wait: &&mut Pending| matches!(wait.stage, Stage::Lock(_));
        if doomed.iter().any(is_for_lock) {
            doomed.retain(is_for_lock);
        }
        doomed.into_iter().for_each(|wait| wait.is_doomed = true);

        let wait = self.waits.iter().rfind(|wait| wait.thread == me)?;
        let waited = wait.patient_since?.elapsed();
        if wait.is_doomed {
            return Some("this wait can never end".into());
        }
        (is_main_thread && reader.is_too_long(waited)).then(|| {
            let seconds = waited.as_secs_f64();
            format!("this wait has not ended in {seconds:.1} s\n{}", self.blocked_threads())
        })
    }

    pub fn wakes(&mut self, address: u64, stack: &Stack<'_>) {
        if self.recorder.is_awaited(address) {
            let caller = self.caller(stack, None);
            self.recorder.will_wake::<1>(address, caller);
        }
    }
}
