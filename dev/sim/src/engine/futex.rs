//! The futex. As in Linux, each address has a queue of sleepers under a spin lock of the kernel's,
//! whose cache line moves like any other.

use std::collections::VecDeque;

use rlock_core::sys::{Access, Wait};

use super::caches::touch;
use super::scheduler;
use super::state::{Bucket, Futexes, NEVER, Sleeper, World, catch_up, suspend, world};
use crate::machine::{TIMER_SLACK, Time};

impl World {
    fn bucket(&mut self, address: usize) -> &mut Bucket {
        self.futexes.buckets.entry(address).or_insert_with(|| Bucket {
            line: self.caches.kernel_line(),
            lockers: VecDeque::new(),
            sleepers: VecDeque::new(),
        })
    }

    fn sleeper(&mut self, thread: usize) -> &mut Sleeper {
        self.futexes.sleepers.get_mut(&thread).expect("the thread waits")
    }

    fn set_timer(&mut self, thread: usize, time: Option<Time>) {
        if let Some(old) = std::mem::replace(&mut self.sleeper(thread).timer, time) {
            self.futexes.timers.remove(&(old, thread));
        }
        self.futexes.timers.extend(time.map(|time| (time, thread)));
        let first = self.futexes.timers.first().map_or(NEVER, |&(time, _)| time);
        self.agenda.set(self.machine.cores, first);
    }

    fn dequeue(&mut self, thread: usize) {
        let address = self.sleeper(thread).address;
        let sleepers = &mut self.bucket(address).sleepers;
        sleepers.remove(sleepers.iter().position(|&t| t == thread).expect("it is queued"));
        self.set_timer(thread, None);
    }

    /// Ends the wait of a thread that has left its queue. Returns what that costs the waker.
    fn end_wait(&mut self, thread: usize, outcome: Wait, waker: Option<usize>) -> Time {
        self.sleeper(thread).outcome = Some(outcome);
        if self.threads[thread].asleep { self.wake_thread(thread, waker) } else { 0 }
    }

    pub(super) fn fire_timer(&mut self) {
        self.tally.check_progress(self.now);
        let &(_, thread) = self.futexes.timers.first().expect("a timer is due");
        self.dequeue(thread);
        self.end_wait(thread, Wait::TimedOut, None);
    }
}

fn touch_bucket(address: usize, access: Access) {
    let line = world().bucket(address).line;
    touch(line, access, false);
    catch_up();
}

fn with_bucket_locked<R>(address: usize, body: impl FnOnce() -> R) -> R {
    touch_bucket(address, Access::Exchange);
    let mut w = world();
    let core = w.core;
    let lockers = &mut w.bucket(address).lockers;
    lockers.push_back(core);
    let is_contended = lockers.len() > 1;
    drop(w);
    if is_contended {
        suspend();
        touch_bucket(address, Access::Exchange);
    }

    let result = body();

    touch_bucket(address, Access::Store);
    let mut w = world();
    let now = w.now;
    let lockers = &mut w.bucket(address).lockers;
    lockers.pop_front();
    if let Some(&next) = lockers.front() {
        w.agenda.set(next, now);
    }
    result
}

/// # Safety
/// `address` must be that of 32 live bits.
pub unsafe fn wait(address: usize, expected: u32, channels: u32, until: Option<Time>) -> Wait {
    let thread = world().thread;
    let is_queued = with_bucket_locked(address, || {
        let line = world().caches.line_at(address);
        touch(line, Access::Load, false);
        // SAFETY: the caller's promise.
        if unsafe { std::ptr::with_exposed_provenance::<u32>(address).read_unaligned() } != expected
        {
            return false;
        }
        let mut w = world();
        let sleeper = Sleeper { address, channels, timer: None, outcome: None };
        w.futexes.sleepers.insert(thread, sleeper);
        w.bucket(address).sleepers.push_back(thread);
        let timer = until.map(|time| time.saturating_add(TIMER_SLACK).max(w.now));
        w.set_timer(thread, timer.filter(|&time| time < NEVER));
        true
    });
    if !is_queued {
        return Wait::Retry;
    }
    if world().sleeper(thread).outcome.is_none() {
        world().tally.sleeps += 1;
        scheduler::sleep();
    }
    world().sleeper(thread).outcome.expect("the wait has ended")
}

pub fn wake(address: usize, count: u32, channels: u32) -> u32 {
    touch_bucket(address, Access::Load);
    let is_empty = |bucket: &Bucket| bucket.lockers.is_empty() && bucket.sleepers.is_empty();
    if is_empty(world().bucket(address)) {
        return 0;
    }
    let woken = with_bucket_locked(address, || {
        let w = &mut *world();
        let Futexes { buckets, sleepers, .. } = &w.futexes;
        let queue = buckets[&address].sleepers.iter().copied();
        let matching = queue.filter(|thread| sleepers[thread].channels & channels != 0);
        // Linux wakes one when it is asked for none.
        let woken: Vec<_> = matching.take(count.max(1) as usize).collect();
        woken.iter().for_each(|&thread| w.dequeue(thread));
        woken
    });
    for &thread in &woken {
        catch_up();
        let mut w = world();
        let waker = Some(w.core);
        w.now += w.end_wait(thread, Wait::Woken, waker);
    }
    woken.len() as u32
}
