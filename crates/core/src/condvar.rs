//! The condition variable: two groups of waiters, each counted in one word on which they sleep.
//!
//! | bits of a group | meaning |
//! | --- | --- |
//! | 0 | `SLEEPERS`: a member may be asleep |
//! | 1 | `SIGNALLED`: there are tokens. The futex compares only the low half, so it needs this copy |
//! | 2 | `PASS_ON`: a signal closed the last generation while the other group had members |
//! | 3 | `BROADCAST`: a broadcast closed it, and the other group is to close at once |
//! | 4 to 29 | the generation |
//! | 30 to 46 | the unsignalled members: the group's waiters less its tokens |
//! | 47 to 63 | tokens: signals that any member may take |
//!
//! Signals go to the *front* group. Each leaves a token and wakes one sleeper, whom the kernel picks
//! by priority and then by arrival. The signal for the last member instead *closes* the group: it
//! starts the next generation, which releases every member, and makes the other group the front.
//!
//! **No signal is stolen, and none is made up.** Nobody joins a group that has tokens, so every
//! member was there before each of them. A wait ends only with a token or a closing.
//!
//! **No waiter is indispensable.** There is no lock, and a step changes a group by one exchange. A
//! waiter that is gone for good can use up one signal, and only if no sleeper is in its group.
//!
//! The generation wraps. A released waiter would miss that only if it were stopped while the cond
//! saw an exact multiple of 2^27 closings.

use crate::Deadline;
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::{self, ANY_CHANNEL, Address, EVERYONE, FutexWord, Wait};
use crate::wait::settings::SIGNAL_SPINNERS;
use crate::wait::{self, SignalHints};

const SLEEPERS: u64 = 1;
const SIGNALLED: u64 = 2;
const PASS_ON: u64 = 4;
const BROADCAST: u64 = 8;
const GENERATION: u64 = 16;
const MEMBER: u64 = 1 << 30;
const TOKEN: u64 = 1 << 47;
const MAX_MEMBERS: u64 = TOKEN / MEMBER - 1;

/// In `users`: a thread is asleep in [`Condvar::retire`].
const DESTROYING: u64 = 1;
const USER: u64 = 2;
const STAMP: u64 = 1 << 32;

fn generation(group: u64) -> u64 {
    group & (MEMBER - GENERATION)
}

fn next_generation(group: u64) -> u64 {
    generation(generation(group) + GENERATION)
}

/// The unsignalled members. If there are none, there are no tokens either.
fn members(group: u64) -> u64 {
    group % TOKEN / MEMBER
}

/// The flag for a signal that closes the front group. `PASS_ON` tells a released waiter that is
/// then cancelled to signal again, since the back group's members could have had that signal.
fn pass_on_flag(back: u64) -> u64 {
    if members(back) != 0 { PASS_ON } else { 0 }
}

/// A condition variable, for the threads of one process.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Condvar {
    groups: [AtomicU64; 2],
    hints: SignalHints,
    /// Always zero. In a `pthread_cond_t`, each version of glibc counts its own waiters in one of
    /// these.
    glibc_waiters: [u32; 3],
    /// A count of the threads that may still access the cond, below the stamp of their process.
    users: AtomicU64,
}

/// A group's word, and a value that was read from it.
#[derive(Clone, Copy)]
struct Snapshot<'a> {
    word: &'a AtomicU64,
    value: u64,
}

impl Snapshot<'_> {
    /// Fails if the group has changed.
    #[inline]
    fn replace(self, value: u64) -> bool {
        // Release: a woken waiter sees the signaller's writes, and whoever sees a closing sees the
        // other group's last one. Acquire: the other half of both.
        self.word.compare_exchange(self.value, value, AcqRel, Relaxed).is_ok()
    }

    /// [`Self::replace`], and then wakes up to `count` sleepers. The cond may be gone by then.
    #[inline]
    fn replace_and_wake(self, value: u64, count: u32) -> bool {
        let address = self.word.address();
        let is_replaced = self.replace(value);
        if is_replaced && self.value & SLEEPERS != 0 {
            sys::wake(address, count, ANY_CHANNEL);
        }
        is_replaced
    }

    /// Closes the front group, and sets `mark` in it. It wakes all sleepers, because an earlier
    /// signal's wake may still be on its way, and could go to the next generation.
    #[inline]
    fn close(self, mark: u64) -> bool {
        self.replace_and_wake(next_generation(self.value) | mark, EVERYONE)
    }
}

impl Condvar {
    sys::zeroed_new! {
        /// A condition variable with no waiters.
    }

    /// Joins the waiters, calls `unlock`, and blocks. Returns false if the deadline passed.
    /// The caller takes its lock again.
    pub fn wait_with(&self, unlock: impl FnOnce(), deadline: Option<Deadline>) -> bool {
        /// Withdraws the waiter if `unlock` panics.
        struct Joined<'a>(Waiter<'a>);
        impl Drop for Joined<'_> {
            fn drop(&mut self) {
                self.0.abandon();
            }
        }

        let waiter = self.join();
        let joined = Joined(waiter);
        unlock();
        core::mem::forget(joined);
        waiter.spin();
        loop {
            if let Some((_, value)) = waiter.prepare_sleep() {
                if sys::wait(waiter.group, value, ANY_CHANNEL, deadline) == Wait::TimedOut {
                    return waiter.give_up();
                }
            } else if waiter.take_signal() {
                return true;
            }
        }
    }

    /// Wakes one waiter, if there is one.
    #[inline]
    pub fn notify_one(&self) {
        if self.has_waiters() {
            self.signal();
        }
    }

    /// Wakes every waiter.
    #[inline]
    pub fn notify_all(&self) {
        if self.has_waiters() {
            self.broadcast();
        }
    }

    /// The first step of a wait, before the mutex is released.
    #[inline]
    pub fn join(&self) -> Waiter<'_> {
        sys::prefetch_for_write(self);
        let stamp = self.enter();
        loop {
            let (front, back) = self.load_groups();
            // Join the back group if the front has tokens, or may get a passed-on signal: both are
            // meant for earlier waiters.
            let is_open = front.value & SIGNALLED == 0 && back.value & PASS_ON == 0;
            let has_room = members(front.value) < MAX_MEMBERS;
            let group = if is_open && has_room && members(back.value) == 0 { front } else { back };
            if members(group.value) == MAX_MEMBERS {
                self.broadcast();
            } else if group.replace(group.value + MEMBER) {
                let ahead = members(front.value) + members(back.value);
                let spins = ahead < SIGNAL_SPINNERS.get() && group.value & SLEEPERS == 0;
                let generation = generation(group.value);
                return Waiter { cond: self, group: group.word, generation, stamp, spins };
            }
        }
    }

    /// Whether a thread of this process waits, and no signal or broadcast has released it.
    #[doc(hidden)]
    pub fn has_unsignalled_waiters(&self) -> bool {
        // Relaxed: a snapshot that guards nothing.
        self.users.load(Relaxed) / STAMP == u64::from(sys::process_stamp()) && {
            let (front, back) = self.load_groups();
            members(front.value | back.value) != 0
        }
    }

    /// Waits until every wait has ended, so that the condition variable can be freed.
    pub fn retire(&self) {
        let stamp = u64::from(sys::process_stamp());
        let is_used = |users| users / STAMP == stamp && users % STAMP >= USER;
        let mark = |users| is_used(users).then_some(users | DESTROYING);
        // Acquire: follows the waiters' last accesses.
        while let Ok(users) = self.users.fetch_update(Acquire, Acquire, mark) {
            sys::wait(&self.users, (users | DESTROYING) as u32, ANY_CHANNEL, None);
        }
    }

    #[inline]
    fn has_waiters(&self) -> bool {
        // Relaxed: the caller's mutex shows it every waiter that it has to wake.
        members(self.groups[0].load(Relaxed) | self.groups[1].load(Relaxed)) != 0
    }

    /// Reads the front group and the back one. They close alternately, so their generations tell
    /// which is the front. Also finishes a broadcast that has closed only one of them.
    #[inline]
    fn load_groups(&self) -> (Snapshot<'_>, Snapshot<'_>) {
        // Acquire: see `Snapshot::replace`.
        let load = |index: usize| {
            let word = &self.groups[index];
            Snapshot { word, value: word.load(Acquire) }
        };
        loop {
            let (before, second, first) = (load(0), load(1), load(0));
            if generation(before.value) == generation(first.value) {
                let is_even = (first.value ^ second.value) & GENERATION == 0;
                let (front, back) = if is_even { (first, second) } else { (second, first) };
                if back.value & BROADCAST == 0 {
                    return (front, back);
                }
                front.close(0);
            }
        }
    }

    fn signal(&self) {
        loop {
            let (front, back) = self.load_groups();
            let is_done = match (members(front.value), members(back.value)) {
                (0, 0) => true,
                (0, _) => {
                    front.close(0);
                    false
                }
                (1, _) => front.close(pass_on_flag(back.value)),
                _ => front.replace_and_wake((front.value - MEMBER + TOKEN) | SIGNALLED, 1),
            };
            if is_done {
                return;
            }
        }
    }

    fn broadcast(&self) {
        loop {
            let (front, back) = self.load_groups();
            let is_done = if members(back.value) == 0 {
                front.close(0)
            } else {
                // A member of the front group may destroy the cond as soon as it is released.
                let stamp = self.enter();
                let is_closed = front.close(BROADCAST);
                self.load_groups();
                self.leave(stamp);
                is_closed
            };
            if is_done {
                return;
            }
        }
    }

    /// Counts this thread in `users`, which keeps [`Self::retire`] waiting. Returns the stamp to
    /// pass to [`Self::leave`].
    #[inline]
    fn enter(&self) -> u32 {
        let stamp = sys::process_stamp();
        // Acquire: follows the closings of `reset_after_fork`.
        if self.users.load(Acquire) / STAMP != u64::from(stamp) {
            self.reset_after_fork(stamp);
        }
        // Relaxed: the exchange that comes next publishes it.
        self.users.fetch_add(USER, Relaxed);
        stamp
    }

    #[inline]
    fn leave(&self, stamp: u32) {
        let address = self.users.address();
        // If a signal handler has forked, the child does not count this thread.
        // Release: ends this thread's use. The cond may be freed from here on.
        if stamp == sys::process_stamp()
            && self.users.fetch_sub(USER, Release) % STAMP == USER | DESTROYING
        {
            sys::wake(address, EVERYONE, ANY_CHANNEL);
        }
    }

    /// On a process's first use, forgets the waiters of the process that it was forked from.
    #[cold]
    fn reset_after_fork(&self, stamp: u32) {
        loop {
            let (front, back) = self.load_groups();
            // Read after the groups: while the stamp is old, none of their members is ours.
            // Acquire, and Release below: a thread that sees the stamp sees the groups empty.
            let users = self.users.load(Acquire);
            if users / STAMP == u64::from(stamp) {
                return;
            } else if members(front.value | back.value) != 0 {
                front.close(0);
            } else {
                _ = self.users.compare_exchange(users, u64::from(stamp) * STAMP, Release, Relaxed);
            }
        }
    }
}

/// One wait, for callers that run its steps themselves. It ends with a [`Self::take_signal`] that
/// succeeds, with [`Self::give_up`] or with [`Self::abandon`], and must not be used after that.
#[derive(Clone, Copy, Debug)]
pub struct Waiter<'a> {
    cond: &'a Condvar,
    group: &'a AtomicU64,
    generation: u64,
    stamp: u32,
    spins: bool,
}

impl<'a> Waiter<'a> {
    /// Polls for a signal, if spins have succeeded lately.
    #[inline]
    pub fn spin(self) {
        let (hints, has_signal) = (&self.cond.hints, || self.has_signal(self.load_group().value));
        // Do not count a signal that is here already as a successful spin: it may have come while
        // this thread was preempted.
        if self.spins && !has_signal() {
            let budget = hints.spin();
            hints.record(budget != 0 && wait::poll(budget, has_signal));
        }
    }

    /// The futex and the value to sleep on, or `None` if there is a signal to take.
    #[inline]
    pub fn prepare_sleep(self) -> Option<(Address, u32)> {
        loop {
            let group = self.load_group();
            if self.has_signal(group.value) {
                return None;
            } else if group.value & SLEEPERS != 0 || group.replace(group.value | SLEEPERS) {
                return Some((self.group.address(), (group.value | SLEEPERS) as u32));
            }
        }
    }

    /// Ends the wait and returns true, unless other members have taken all the tokens.
    #[inline]
    pub fn take_signal(self) -> bool {
        loop {
            let group = self.load_group();
            if !self.has_signal(group.value) {
                return false;
            }
            let take = |left: u64| if left < TOKEN { left & !SIGNALLED } else { left };
            if self.is_released(group.value) || group.replace(take(group.value - TOKEN)) {
                self.cond.leave(self.stamp);
                return true;
            }
        }
    }

    /// Ends a wait whose deadline has passed. Returns whether it consumed a signal after all.
    pub fn give_up(self) -> bool {
        let is_signalled = self.withdraw().is_some();
        self.cond.leave(self.stamp);
        is_signalled
    }

    /// Ends a cancelled wait. If it had consumed a signal that another waiter could have had,
    /// signals again.
    #[cold]
    pub fn abandon(self) {
        if self.withdraw().is_some_and(|group| group & PASS_ON != 0) {
            // If another group has closed since, every waiter that could have had the signal is
            // awake already.
            let (_, back) = self.cond.load_groups();
            if core::ptr::eq(back.word, self.group)
                && generation(back.value) == next_generation(self.generation)
            {
                self.cond.signal();
            }
        }
        self.cond.leave(self.stamp);
    }

    /// Leaves the group without taking a token. If the group has been closed already, returns its
    /// word instead.
    fn withdraw(self) -> Option<u64> {
        // Finish any half-done broadcast, which counts as having released this waiter.
        self.cond.load_groups();
        loop {
            let group = self.load_group();
            if self.is_released(group.value) {
                return Some(group.value);
            }
            let has_left = match (members(group.value), group.value & SIGNALLED != 0) {
                (0 | 1, false) => group.replace(group.value & (MEMBER - 1) & !SLEEPERS),
                (_, false) => group.replace(group.value - MEMBER),
                (0 | 1, true) => group.close(pass_on_flag(self.cond.load_groups().1.value)),
                // This thread may have had the wake that came with a token.
                (_, true) => group.replace_and_wake(group.value - MEMBER, 1),
            };
            if has_left {
                return None;
            }
        }
    }

    #[inline]
    fn load_group(self) -> Snapshot<'a> {
        // Acquire: see `Snapshot::replace`.
        Snapshot { word: self.group, value: self.group.load(Acquire) }
    }

    #[inline]
    fn is_released(self, group: u64) -> bool {
        generation(group) != self.generation
    }

    #[inline]
    fn has_signal(self, group: u64) -> bool {
        group & SIGNALLED != 0 || self.is_released(group)
    }
}
