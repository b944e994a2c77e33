//! A small model of Linux's fair scheduler.
//!
//! Each core has a queue, and runs the thread that has had the least CPU time. A thread that was
//! behind when it slept preempts as it wakes. Any other waits for the running thread to block,
//! or for the first tick after its slice. A wake looks for an idle core within the node, a core
//! that falls idle takes a waiting thread from its node, and ticks even out the whole machine.

use super::state::{Core, NEVER, Thread, World, catch_up, suspend, world};
use crate::machine::{TICK, Time, US, members};

/// A shorter stretch of work is not interrupted, which spares a switch of coroutines.
const ATOMIC_WORK: Time = US;

impl World {
    pub(super) fn spawn(&mut self) {
        let thread = self.threads.len();
        self.threads.push(Thread::default());
        self.enqueue(thread, thread % self.machine.cores, 0);
    }

    /// Makes a sleeping thread runnable. Returns what that costs the waker.
    pub(super) fn wake_thread(&mut self, thread: usize, waker: Option<usize>) -> Time {
        let last = self.threads[thread].core;
        let is_idle = |core: &usize| self.cores[*core].load() == 0;
        let near = |core: usize| members(self.cores[core].node);
        let idle = near(last).chain(near(waker.unwrap_or(last)));
        let idle = [last].into_iter().chain(idle).find(is_idle);
        let kernel = self.machine.kernel;
        let cost = self.vary(if idle.is_some() { kernel.wake_idle } else { kernel.wake_busy });
        self.threads[thread].asleep = false;
        self.enqueue(thread, idle.unwrap_or(last), self.now + cost);
        cost
    }

    /// Puts a thread in a core's queue. The core learns of it at `time`.
    fn enqueue(&mut self, thread: usize, core: usize, time: Time) {
        self.charge(core);
        let (others, average) = (self.cores[core].load() as i64, self.average_runtime(core));
        // Its arrival moves the average, so it starts a little further behind.
        let runtime = average - self.threads[thread].lag * (others + 1) / others.max(1);
        (self.threads[thread].core, self.threads[thread].runtime) = (core, runtime);
        let is_first = self.cores[core].runnable().all(|t| self.threads[t].runtime > runtime);
        self.cores[core].queue.push(thread);
        if others == 0 {
            let delay = self.vary(self.machine.kernel.leave_idle);
            self.agenda.set(core, time + delay);
        } else if self.cores[core].current.is_some() {
            let due = if is_first { time } else { self.slice_end(core) };
            self.cores[core].preempt_at = self.cores[core].preempt_at.min(due);
            self.interrupt(core, due);
        }
    }

    /// Notes how far a thread that is about to leave its core is behind the others there.
    fn record_lag(&mut self, thread: usize) {
        let core = self.threads[thread].core;
        self.charge(core);
        let behind = self.average_runtime(core) - self.threads[thread].runtime;
        self.threads[thread].lag = behind.clamp(0, TICK as i64);
    }

    fn charge(&mut self, core: usize) {
        let core = &mut self.cores[core];
        if let Some(thread) = core.current
            && self.now > core.charged_until
        {
            self.threads[thread].runtime += (self.now - core.charged_until) as i64;
            self.tally.note_busy(core.charged_until, self.now);
            core.charged_until = self.now;
        }
    }

    fn average_runtime(&self, core: usize) -> i64 {
        let core = &self.cores[core];
        core.runnable().map(|t| self.threads[t].runtime).sum::<i64>() / core.load().max(1) as i64
    }

    fn slice_end(&self, core: usize) -> Time {
        let Core { picked_at, tick_phase, .. } = self.cores[core];
        let earliest = self.now.max(picked_at + self.machine.slice());
        (earliest + tick_phase).next_multiple_of(TICK) - tick_phase
    }

    /// Ends a core's [`pass_time_until`], if it is in one, by `time`.
    pub(super) fn interrupt(&mut self, core: usize, time: Time) {
        if let Some(since) = self.cores[core].passing_since {
            self.agenda.hasten(core, time.max(since));
        }
    }

    /// Gives the running core, which has no thread, the next one.
    pub(super) fn dispatch(&mut self) -> Option<usize> {
        let thread = self.pick(self.core)?;
        self.start(thread);
        Some(thread)
    }

    /// Takes the thread that has run least out of a core's queue.
    fn pick(&mut self, core: usize) -> Option<usize> {
        let queue = &mut self.cores[core].queue;
        let least = (0..queue.len()).min_by_key(|&at| self.threads[queue[at]].runtime)?;
        Some(queue.remove(least))
    }

    fn start(&mut self, thread: usize) {
        let core = &mut self.cores[self.core];
        (core.current, core.picked_at, core.charged_until) = (Some(thread), self.now, self.now);
        (core.overlap, core.stolen) = (0, 0);
        self.cores[self.core].preempt_at = self.next_preemption();
        self.tally.switches += 1;
        self.spend(self.machine.kernel.switch);
    }

    fn next_preemption(&self) -> Time {
        if self.cores[self.core].queue.is_empty() { NEVER } else { self.slice_end(self.core) }
    }

    /// Moves a waiting thread between cores, if that makes their loads more even.
    fn balance(&mut self, from: usize, to: usize) {
        if self.cores[from].load() >= self.cores[to].load() + 2 {
            self.record_lag(self.cores[from].queue[0]);
            let thread = self.cores[from].queue.remove(0);
            self.enqueue(thread, to, self.now);
        }
    }

    /// The running thread leaves its core, to sleep or for good.
    fn leave_core(&mut self) {
        let core = self.core;
        self.record_lag(self.thread);
        self.cores[core].current = None;
        if self.cores[core].queue.is_empty() {
            let busiest = members(self.cores[core].node).max_by_key(|&c| self.cores[c].load());
            self.balance(busiest.unwrap_or(core), core);
        }
        if !self.cores[core].queue.is_empty() {
            self.agenda.set(core, self.now);
        }
    }

    /// Lets the first waiting thread run, if the running one `yields` or has had more time.
    /// Returns whether it did.
    fn rotate(&mut self, yields: bool) -> bool {
        let (core, thread) = (self.core, self.thread);
        self.charge(core);
        let is_behind = |t: &usize| self.threads[*t].runtime <= self.threads[thread].runtime;
        let goes = self.cores[core].queue.iter().any(|t| yields || is_behind(t));
        let Some(next) = goes.then(|| self.pick(core)).flatten() else { return false };
        self.cores[core].queue.push(thread);
        self.start(next);
        self.agenda.set(core, self.now);
        true
    }
}

/// Lets the scheduler take the core, if that is due.
#[inline]
pub fn preemption_point() {
    let w = world();
    if w.now >= w.cores[w.core].preempt_at || w.cores[w.core].stolen != 0 {
        drop(w);
        preempt();
    }
}

#[cold]
fn preempt() {
    let mut w = world();
    let core = w.core;
    w.now += std::mem::take(&mut w.cores[core].stolen);
    drop(w);
    catch_up();
    let mut w = world();
    if w.now < w.cores[core].preempt_at {
        return;
    }
    if w.now >= w.cores[core].picked_at + w.machine.slice() {
        let idlest = members(w.machine.all()).min_by_key(|&other| w.cores[other].load());
        w.balance(core, idlest.unwrap_or(core));
    }
    if w.rotate(false) {
        drop(w);
        suspend();
    } else {
        w.cores[core].picked_at = w.now;
        w.cores[core].preempt_at = w.next_preemption();
    }
}

/// Keeps the core busy until `time`, or until it is interrupted. Returns how early it ended.
pub fn pass_time_until(time: Time) -> Time {
    let mut w = world();
    let (core, start) = (w.core, w.now);
    w.cores[core].passing_since = Some(start);
    w.now = time.min(w.cores[core].preempt_at).max(start);
    drop(w);
    catch_up();
    let mut w = world();
    w.cores[core].passing_since = None;
    let left = time - w.now;
    drop(w);
    preemption_point();
    left
}

/// Uses exactly `length` of a core's time.
pub fn compute(mut length: Time) {
    while length > ATOMIC_WORK {
        let end = world().now + length;
        length = pass_time_until(end);
    }
    world().now += length;
    preemption_point();
}

/// About `length` of a workload's own computing.
pub fn work(length: Time) {
    let mut w = world();
    let (core, thread, length) = (w.core, w.thread, w.vary(length));
    w.threads[thread].poll.end();
    let overlap = std::mem::take(&mut w.cores[core].overlap);
    drop(w);
    compute(length.saturating_sub(overlap));
}

pub fn yield_now() {
    catch_up();
    let switched = world().rotate(true);
    if switched {
        suspend();
    }
}

/// Sleeps until [`World::wake_thread`]. The caller must have caught up.
pub fn sleep() {
    let mut w = world();
    let thread = w.thread;
    w.threads[thread].asleep = true;
    w.leave_core();
    drop(w);
    suspend();
}

pub fn exit() {
    catch_up();
    world().leave_core();
}
