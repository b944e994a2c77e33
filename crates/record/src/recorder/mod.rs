//! The calls that the C interface makes around a lock.

mod attach;
mod check;
mod frame_pointers;
mod holds;
mod labels;
mod lease;
mod mappings;
mod other_waits;
mod profile;
mod script;
mod spins;
mod unwind;

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU16, AtomicU32};

use rlock_core::sys::{process_id, ticks};

use crate::format::*;
pub use check::BriefStack;
pub use other_waits::{OtherWait, Outcome};
pub use profile::{Charge, Site};
pub use spins::Spin;
pub use unwind::Caller;

/// What the recorder keeps for each lock, if it can inside the lock. Zeros are a new lock.
///
/// Relaxed, but where a label is given: each field stands alone, and any value of it is safe.
#[derive(Default)]
#[repr(C)]
pub struct Identity {
    serial: AtomicU32,
    label: AtomicU16,
    /// Its entry in [`Recording::locks`], once a thread has waited.
    contended: AtomicU16,
}

impl Identity {
    const fn zero() -> Self {
        Self { serial: AtomicU32::new(0), label: AtomicU16::new(0), contended: AtomicU16::new(0) }
    }

    /// Another lock now lives here.
    pub fn reset(&self) {
        self.serial.store(0, Relaxed);
        self.label.store(0, Relaxed);
        self.contended.store(0, Relaxed);
    }
}

#[derive(Clone, Copy)]
pub struct Lock<'a> {
    pub address: u64,
    pub kind: Kind,
    pub identity: &'a Identity,
    pub site: &'a Site,
    /// The id of its exclusive holder, if the lock keeps one.
    pub owner: Option<&'a AtomicU32>,
}

impl Lock<'_> {
    fn owner(self) -> u32 {
        // Relaxed: a hint.
        self.owner.map_or(0, |owner| owner.load(Relaxed))
    }

    #[inline]
    fn what(self, access: Access) -> What {
        let Identity { serial, label, .. } = self.identity;
        What { serial: serial.load(Relaxed), label: label.load(Relaxed), kind: self.kind, access }
    }
}

/// This process's way into the recording.
#[derive(Clone, Copy)]
pub struct Recorder {
    file: &'static Recording,
    modes: u64,
}

/// A wait under way, from [`Recorder::before_wait`].
pub struct Wait {
    start: Start,
    /// When the recorder's own work was done, for a sample.
    resumed: u64,
    address: u64,
    kind: Kind,
    stack: u16,
    /// The label of where the lock was last taken.
    site: u16,
    thread: Option<&'static Thread>,
    contended: Option<profile::Entry>,
}

/// How a wait began.
#[derive(Clone, Copy)]
struct Start {
    since: u64,
    /// The waits that it is a sample of.
    skipped: u16,
    has_time_out: bool,
    /// It ends a cond wait, and so is not the lock's contention.
    is_retake: bool,
}

/// For locks with no room inside. Each copy of the library has its own.
const OUTSIDE: usize = 1 << 16;
static OUTSIDE_INDEX: Index<OUTSIDE> = Index::empty();
static OUTSIDE_IDENTITIES: [Identity; OUTSIDE] = [const { Identity::zero() }; OUTSIDE];

impl Recorder {
    /// Notes that pthread's locks of this kind do not come to the recorder in this process.
    pub fn cannot_see(self, kind: Kind) {
        if let Some(flag) = self.file.unseen.get(kind as usize) {
            flag.set(1);
        }
    }

    /// The identity of a lock that has no room for one. The caller resets it for a new lock.
    #[inline]
    pub fn identity_at(self, address: u64) -> Option<&'static Identity> {
        let place = OUTSIDE_INDEX.claim(address);
        if place.is_none() {
            self.reach(Limit::Addresses);
        }
        place.map(|(place, _)| &OUTSIDE_IDENTITIES[place])
    }

    /// Comes before any other call on a lock. The first time, it notes where that was.
    #[inline(always)]
    pub fn register(self, lock: Lock<'_>, caller: Caller) {
        // Acquire: a lock with a label has its serial.
        if lock.identity.label.load(Acquire) == 0 {
            self.introduce(lock, self.stack::<BRIEF_FRAMES>(caller));
        }
    }

    /// The program has initialised a lock, perhaps where another was.
    pub fn renew(self, lock: Lock<'_>, caller: Caller) {
        if self.checks() {
            self.forget_hold(lock);
        }
        lock.identity.reset();
        self.register(lock, caller);
    }

    /// `name` is cut to [`NAME_BYTES`].
    pub fn name(self, lock: Lock<'_>, name: &[u8]) {
        self.introduce(lock, self.text(&name[..name.len().min(NAME_BYTES)]));
    }

    #[inline]
    fn introduce(self, lock: Lock<'_>, label: u16) {
        if self.checks() {
            self.give_serial(lock.identity);
        }
        // Release: for `register`.
        lock.identity.label.store(label, Release);
    }

    /// The thread is about to ask for a lock, and if it `insists` will wait as long as it takes.
    /// `stack` is for [`Self::acquired`]. It is read now, since the lock may be the unwinder's own.
    #[inline(always)]
    pub fn acquiring(
        self,
        lock: Lock<'_>,
        access: Access,
        insists: bool,
        caller: Caller,
        stack: &mut BriefStack,
    ) {
        if self.checks() {
            stack.read(caller);
            if insists {
                self.note_order(lock.address, lock.what(access).pack(), caller, stack);
            }
        }
    }

    /// The lock is taken, and the thread is about to wait.
    pub fn before_wait(
        self,
        lock: Lock<'_>,
        access: Access,
        has_time_out: bool,
        is_retake: bool,
        caller: Caller,
    ) -> Wait {
        let start = Start { since: ticks(), skipped: 0, has_time_out, is_retake };
        self.begin(lock, access, start, caller)
    }

    #[inline(never)]
    fn begin(self, lock: Lock<'_>, access: Access, start: Start, caller: Caller) -> Wait {
        self.mind_lease(start.since);
        // First, so that a holder who is about to unlock still sees this wait.
        let is_contention = self.profiles() && !start.is_retake;
        let contended = is_contention.then(|| self.arrive(lock, start)).flatten();
        let (owner, site) = (lock.owner(), self.site_label(lock.site.holder()));
        let stack = self.stack::<FRAMES>(caller);
        let thread = self.show_blocked(start.since, |waiting| {
            waiting.address.set(lock.address);
            waiting.what.set(lock.what(access).pack());
            waiting.stack.set(stack.into());
            waiting.has_time_out.set(start.has_time_out.into());
            waiting.is_retake.set(start.is_retake.into());
            waiting.other_thread.set(owner.into());
            waiting.lock.set(contended.map_or(0, |entry| entry.id.into()));
            waiting.site.set(site.into());
        });
        let resumed = if start.skipped == 0 { 0 } else { ticks() };
        let Lock { address, kind, .. } = lock;
        Wait { start, resumed, address, kind, stack, site, thread, contended }
    }

    /// `waited` is false if the call was refused instead.
    pub fn after_wait(self, wait: Wait, waited: bool, acquired: bool) {
        self.show_running(wait.thread);
        if self.profiles() && !wait.start.is_retake {
            self.depart(&wait, waited, acquired);
        } else if self.profiles() && waited {
            let Wait { kind, stack, site: waker, .. } = wait;
            let party = OtherParty { kind, was_woken: true, is_in_turns: false, stack, waker };
            self.add_other_wait(party, wait.address, wait.start.since);
        }
    }

    /// Lists this thread among the blocked, with what `fill` writes.
    #[inline]
    fn show_blocked(self, since: u64, fill: impl FnOnce(&Waiting)) -> Option<&'static Thread> {
        let thread = self.claim_place()?;
        self.map_held_frames(thread);
        thread.waiting.image.set(attach::image());
        fill(&thread.waiting);
        thread.waiting.since.set(since);
        Some(thread)
    }

    fn show_running(self, thread: Option<&Thread>) {
        if let Some(thread) = thread {
            thread.waiting.since.set(0);
            self.file.threads.leave_if_idle(thread);
        }
    }

    /// Puts a wait or a hold on the timeline, unless it was too short.
    #[inline]
    fn add_interval(
        self,
        activity: Activity,
        kind: Kind,
        lock: u16,
        Range { start, end }: Range<u64>,
        stacks: impl FnOnce() -> [u16; 2],
    ) {
        if end.saturating_sub(start) >= SHORTEST_INTERVAL {
            let (thread, [stack, unlock]) = (self.thread_key(), stacks());
            self.file.timeline.add(Interval {
                start,
                end,
                thread,
                activity,
                kind,
                lock,
                stack,
                unlock,
            });
        }
    }

    #[inline(always)]
    pub fn acquired(self, lock: Lock<'_>, access: Access, caller: Caller, stack: &BriefStack) {
        if self.checks() {
            self.note_hold(lock.address, lock.what(access).pack(), stack);
        }
        if self.profiles() {
            self.begin_hold(lock, access, caller);
        } else {
            lock.site.set(caller.address as u64);
        }
    }

    /// Comes before the unlock, since the lock may be freed after it. Any result goes to
    /// [`Self::released`] afterwards, so that the work does not lengthen the hold.
    #[inline(always)]
    pub fn releasing(self, lock: Lock<'_>, caller: Caller) -> Option<Charge> {
        if self.checks() && !self.drop_hold(lock.address) {
            self.drop_unknown_hold(lock, caller);
        }
        if self.profiles() { self.collect(lock) } else { None }
    }

    #[inline]
    pub fn checks(self) -> bool {
        self.modes & CHECK != 0
    }

    #[inline]
    fn profiles(self) -> bool {
        self.modes & PROFILE != 0
    }

    #[inline]
    pub fn thread_key(self) -> u64 {
        Threads::key(attach::image(), process_id(), self.thread())
    }
}

/// Runs calls that may set `errno`.
fn keeping_errno<T>(calls: impl FnOnce() -> T) -> T {
    // SAFETY: `errno` is this thread's.
    unsafe {
        let errno = *libc::__errno_location();
        let result = calls();
        *libc::__errno_location() = errno;
        result
    }
}
