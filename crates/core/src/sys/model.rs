//! The kernel and the processor as loom sees them.
//!
//! What the model leaves out:
//! - Spins make one attempt, nobody yields in place of sleeping, and hints are not modelled. The
//!   policies answer from scripts, which the tests vary.
//! - There are no signals and no `fork`, and no wakes meant for earlier objects unless a test
//!   makes one.
//! - A deadline may pass at any moment, whatever its value.

use core::time::Duration;
use std::cell::{Cell as Plain, RefCell};
use std::rc::Rc;

pub use loom::cell::Cell;
use loom::sync::Mutex;
pub use loom::thread::yield_now;

use super::{ANY_CHANNEL, Address, FutexWord, Wait};
use super::{Clock, Deadline};

pub mod atomic {
    pub use core::sync::atomic::compiler_fence;

    pub use loom::sync::atomic::*;

    use super::{Access, report};

    /// An atomic whose `store` is a swap: loom does not order a plain store with a concurrent
    /// exchange, as hardware does.
    #[derive(Debug, Default)]
    pub struct AtomicI32(loom::sync::atomic::AtomicI32);

    impl AtomicI32 {
        pub fn new(value: i32) -> Self {
            Self(loom::sync::atomic::AtomicI32::new(value))
        }

        pub fn store(&self, value: i32, order: Ordering) {
            self.0.swap(value, order);
        }
    }

    impl core::ops::Deref for AtomicI32 {
        type Target = loom::sync::atomic::AtomicI32;

        fn deref(&self) -> &Self::Target {
            &self.0
        }
    }

    /// An atomic that tells the [`watch`](super::watch)er of the operations that the mutex uses. Its
    /// `store` is a swap too.
    macro_rules! watched {
        ($name:ident, $int:ty) => {
            #[derive(Debug, Default)]
            pub struct $name(loom::sync::atomic::$name);

            impl $name {
                pub fn new(value: $int) -> Self {
                    Self(loom::sync::atomic::$name::new(value))
                }

                pub fn load(&self, order: Ordering) -> $int {
                    let value = self.0.load(order);
                    report(self, Access::Read);
                    value
                }

                pub fn swap(&self, value: $int, order: Ordering) -> $int {
                    let old = self.0.swap(value, order);
                    report(self, Access::Replaced(old.into()));
                    old
                }

                pub fn compare_exchange(
                    &self,
                    old: $int,
                    new: $int,
                    success: Ordering,
                    failure: Ordering,
                ) -> Result<$int, $int> {
                    self.reported(self.0.compare_exchange(old, new, success, failure))
                }

                pub fn fetch_update(
                    &self,
                    success: Ordering,
                    failure: Ordering,
                    change: impl FnMut($int) -> Option<$int>,
                ) -> Result<$int, $int> {
                    self.reported(self.0.fetch_update(success, failure, change))
                }

                pub fn store(&self, value: $int, order: Ordering) {
                    self.swap(value, order);
                }

                fn reported(&self, result: Result<$int, $int>) -> Result<$int, $int> {
                    report(self, result.map_or(Access::Read, |old| Access::Replaced(old.into())));
                    result
                }
            }

            impl core::ops::Deref for $name {
                type Target = loom::sync::atomic::$name;

                fn deref(&self) -> &Self::Target {
                    &self.0
                }
            }
        };
    }
    watched!(AtomicU8, u8);
    watched!(AtomicU32, u32);
    watched!(AtomicU64, u64);
}

/// What a thread has just done at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// It wrote over this value.
    Replaced(u64),
    /// It consumed a wake.
    Woken,
}

type Watcher = Rc<dyn Fn(Address, Access)>;

/// Calls `watcher` after each access in the rest of this execution, on the thread that made it.
pub fn watch(watcher: impl Fn(Address, Access) + 'static) {
    WATCHER.set(Some(Rc::new(watcher)));
}

fn report<T>(object: &T, access: Access) {
    if let Some(watcher) = WATCHER.with_borrow(Clone::clone) {
        watcher(Address(core::ptr::from_ref(object).addr()), access);
    }
}

struct Sleeper {
    address: Address,
    channels: u32,
    outcome: Rc<(Plain<Option<Wait>>, loom::sync::Condvar)>,
}

loom::lazy_static! {
    /// In order of arrival, under the kernel's bucket lock.
    static ref SLEEPERS: Mutex<Vec<Sleeper>> = Mutex::new(Vec::new());
}

// loom runs all of a model's threads on one real thread.
std::thread_local! {
    static TIME: Plain<Duration> = const { Plain::new(Duration::ZERO) };
    static STEP: Plain<Duration> = const { Plain::new(Duration::ZERO) };
    static SCRIPTS: RefCell<[u32; 4]> = const { RefCell::new([0; 4]) };
    /// What is left of the scripts in this execution.
    static ANSWERS: RefCell<[u32; 4]> = const { RefCell::new([0; 4]) };
    static WATCHER: RefCell<Option<Watcher>> = const { RefCell::new(None) };
    static TICKS: Plain<u64> = const { Plain::new(0) };
}

/// Starts an execution, in which each reading of the clock is `step` later than the last.
pub fn boot(step: Duration) {
    STEP.set(step);
    ANSWERS.set(SCRIPTS.with_borrow(|scripts| *scripts));
    WATCHER.set(None);
    // Created here, so that its creation orders no two threads of the model.
    drop(SLEEPERS.lock());
}

fn sleep(word: &impl FutexWord, expected: u32, channels: u32, timed: bool) -> Wait {
    let mut sleepers = SLEEPERS.lock().unwrap();
    if word.bits() != expected {
        return Wait::Retry;
    }
    let outcome = Rc::new((Plain::new(None), loom::sync::Condvar::new()));
    let address = word.address();
    sleepers.push(Sleeper { address, channels, outcome: outcome.clone() });
    if timed {
        // loom tries every other thread's steps in this gap.
        drop(sleepers);
        SLEEPERS.lock().unwrap().retain(|other| !Rc::ptr_eq(&other.outcome, &outcome));
        return outcome.0.get().unwrap_or(Wait::TimedOut);
    }
    loop {
        match outcome.0.get() {
            Some(outcome) => return outcome,
            None => sleepers = outcome.1.wait(sleepers).unwrap(),
        }
    }
}

fn wake_matching(mut count: u32, matches: impl Fn(&Sleeper) -> bool) -> u32 {
    let limit = count;
    SLEEPERS.lock().unwrap().retain(|sleeper| {
        let is_woken = count > 0 && matches(sleeper);
        if is_woken {
            count -= 1;
            sleeper.outcome.0.set(Some(Wait::Woken));
            sleeper.outcome.1.notify_one();
        }
        !is_woken
    });
    limit - count
}

pub fn wait(word: &impl FutexWord, expected: u32, channels: u32, until: Option<Deadline>) -> Wait {
    let outcome = sleep(word, expected, channels, until.is_some());
    if outcome == Wait::Woken {
        report(word, Access::Woken);
    }
    outcome
}

pub fn wait_for(word: &impl FutexWord, expected: u32, _: Duration) -> Wait {
    sleep(word, expected, ANY_CHANNEL, true)
}

pub fn wake(address: Address, count: u32, channels: u32) -> u32 {
    wake_matching(count, |sleeper| sleeper.address == address && sleeper.channels & channels != 0)
}

pub fn nap(period: Duration) {
    TIME.set(TIME.get() + period);
    yield_now();
}

pub fn now(_: Clock) -> Duration {
    TIME.replace(TIME.get() + STEP.get())
}

pub fn has_passed(_: Deadline) -> bool {
    true
}

/// Jumps past every spin budget.
pub fn ticks() -> u64 {
    TICKS.replace(TICKS.get().wrapping_add(1 << 32))
}

pub fn prefetch_for_write<T>(_: &T) {}

pub(super) fn pause_for(_nanoseconds: u64) {}

pub use process_id as process_stamp;

pub fn process_id() -> u32 {
    1
}

pub fn thread_id() -> u32 {
    1
}

/// Threads get one of two CPUs as they ask, so the first and the third share one.
pub fn shard_hint() -> usize {
    loom::lazy_static! {
        static ref ASKED: Plain<usize> = Plain::new(0);
    }
    loom::thread_local! {
        static CPU: usize = ASKED.replace(ASKED.get() + 1) % 2;
    }
    CPU.with(|cpu| *cpu)
}

/// While the clock stands still, no period ends, so a model finds the wakes that a timer would hide.
pub fn has_timers() -> bool {
    !STEP.get().is_zero()
}

/// Which of the policies' questions a script answers.
#[derive(Clone, Copy)]
pub enum Script {
    /// Questions from a combiner.
    Holders,
    /// Questions from the waiters of combining, the rwlock and the semaphore.
    Waiters,
    /// A mutex waiter's next step: one of four.
    MutexSteps,
    /// The mutex's other questions: one of two.
    MutexChoices,
}

/// Sets the policy's answers for the executions from now on, as the digits of a number.
pub fn set_script(script: Script, digits: u32) {
    SCRIPTS.with_borrow_mut(|scripts| scripts[script as usize] = digits);
}

/// The next digit in base `choices`. A script ends in zeros.
pub fn answer(script: Script, choices: u32) -> u32 {
    ANSWERS.with_borrow_mut(|answers| {
        let left = &mut answers[script as usize];
        core::mem::replace(left, *left / choices) % choices
    })
}

pub fn may_spin() -> bool {
    true
}

pub fn abort(message: &str) -> ! {
    panic!("{message}")
}

pub fn single_threaded() -> bool {
    false
}

pub fn wait_shared(word: &impl FutexWord, expected: u32, until: Option<Deadline>) -> Wait {
    wait(word, expected, ANY_CHANNEL, until)
}

pub fn wake_shared(address: Address, count: u32) -> u32 {
    wake(address, count, ANY_CHANNEL)
}
