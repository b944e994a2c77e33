//! The calls of `rlock_core::sys`, each with its cost.

use std::time::Duration;

use rlock_core::sys::{self, Access, Address, Timeout, Wait};

use super::state::{catch_up, world};
use super::{caches, futex, polling, scheduler};
use crate::machine::{NS, Time};

/// Real clocks are far from zero when a program starts, and locks may count on that.
const UPTIME: Duration = Duration::from_secs(1000);
const FIRST_THREAD_ID: u32 = 1001;

pub struct Calls;

fn to_time(duration: Duration) -> Time {
    Time::try_from(duration.as_nanos() * u128::from(NS)).unwrap_or(Time::MAX)
}

/// Half of the cost comes before `body`, and half after. The kernel is not preempted.
fn system_call<R>(body: impl FnOnce() -> R) -> R {
    let cross = || {
        let w = &mut *world();
        w.spend(w.machine.kernel.system_call / 2);
        w.threads[w.thread].poll.end();
        w.cores[w.core].overlap = 0;
        w.tally.steps += 1;
        w.tally.check_progress(w.now);
    };
    scheduler::preemption_point();
    world().tally.system_calls += 1;
    cross();
    let result = body();
    cross();
    scheduler::preemption_point();
    result
}

impl sys::Machine for Calls {
    fn access(&self, address: Address, access: Access) {
        if !world().is_over {
            caches::access(address.0, access);
        }
    }

    fn fence(&self) {
        let w = &mut *world();
        w.now += w.machine.processor.exchange;
        w.cores[w.core].overlap = 0;
    }

    fn relax(&self, ticks: u64) {
        let w = world();
        w.tally.check_progress(w.now);
        let processor = w.machine.processor;
        drop(w);
        // The real one reads the counter, and then pauses and reads it until the time is up.
        let turn = processor.pause + processor.read_ticks;
        polling::pause(match ticks {
            0 => processor.pause,
            _ => processor.read_ticks + (ticks * processor.tick).next_multiple_of(turn),
        });
    }

    fn ticks(&self) -> u64 {
        let processor = world().machine.processor;
        scheduler::compute(processor.read_ticks);
        let w = &mut *world();
        w.threads[w.thread].poll.note_clock();
        (to_time(UPTIME) + w.now) / processor.tick
    }

    fn now(&self) -> Duration {
        system_call(|| UPTIME + Duration::from_nanos(world().now / NS))
    }

    fn wait(&self, word: Address, expected: u32, channels: u32, timeout: Option<Timeout>) -> Wait {
        system_call(|| {
            let until = timeout.map(|timeout| match timeout {
                Timeout::At(time) => to_time(time.saturating_sub(UPTIME)),
                Timeout::After(period) => to_time(period).saturating_add(world().now),
            });
            // SAFETY: `sys` passes the address of a `FutexWord` that it has borrowed.
            unsafe { futex::wait(word.0, expected, channels, until) }
        })
    }

    fn wake(&self, address: Address, count: u32, channels: u32) -> u32 {
        system_call(|| futex::wake(address.0, count, channels))
    }

    fn yield_now(&self) {
        system_call(scheduler::yield_now);
    }

    fn membarrier(&self) {
        system_call(|| {
            catch_up();
            let w = &mut *world();
            let (caller, kernel) = (w.core, w.machine.kernel);
            let others = w.cores.iter_mut().enumerate().filter(|&(core, _)| core != caller);
            let running = others.filter(|(_, core)| core.current.is_some());
            if running.map(|(_, core)| core.stolen += kernel.interrupt).count() > 0 {
                w.spend(kernel.membarrier);
            }
        });
    }

    fn system_call(&self) {
        system_call(|| ());
    }

    fn thread_id(&self) -> u32 {
        FIRST_THREAD_ID + world().thread as u32
    }

    fn current_cpu(&self) -> u32 {
        world().core as u32
    }
}
