//! The kernel and the processor of a simulated machine, which `dev/sim` supplies.
//!
//! Memory is the real thing, with the real layout. Each access first tells the [`Machine`], which
//! runs other threads until it is this one's turn. To add a call, put it in the trait, forward it
//! below, and implement it in `dev/sim/src/engine/calls.rs`.

use core::time::Duration;

use super::{ANY_CHANNEL, Address, FutexWord, Wait};
use super::{Clock, Deadline};

/// What an instruction does to its cache line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Load,
    Store,
    /// An atomic read-modify-write, whether or not it changes the value.
    Exchange,
}

/// Each call is made by the running thread, and returns once its simulated time has passed.
pub trait Machine: Sync {
    fn access(&self, address: Address, access: Access);
    fn fence(&self);
    fn relax(&self, nanoseconds: u64);
    fn ticks(&self) -> u64;
    /// Both clocks read the same.
    fn now(&self) -> Duration;
    fn wait(&self, word: Address, expected: u32, channels: u32, timeout: Option<Timeout>) -> Wait;
    fn wake(&self, address: Address, count: u32, channels: u32) -> u32;
    fn yield_now(&self);
    fn membarrier(&self);
    /// A system call that only asks the kernel a question.
    fn system_call(&self);
    fn thread_id(&self) -> u32;
    fn current_cpu(&self) -> u32;
}

#[derive(Clone, Copy, Debug)]
pub enum Timeout {
    At(Duration),
    After(Duration),
}

static mut MACHINE: Option<&'static dyn Machine> = None;

/// Until this is called, as in a constructor, memory is free and every other call panics.
///
/// # Safety
/// The process must have one real thread.
pub unsafe fn install(machine: &'static dyn Machine) {
    // SAFETY: the caller's promise.
    unsafe { MACHINE = Some(machine) };
}

fn installed() -> Option<&'static dyn Machine> {
    // SAFETY: written only while there is one thread.
    unsafe { MACHINE }
}

fn machine() -> &'static dyn Machine {
    installed().expect("no simulated machine is running")
}

/// Returns `place` once the simulated access to it has had its turn.
fn charged<T>(place: &T, access: Access) -> &T {
    if let Some(machine) = installed() {
        machine.access(Address(core::ptr::from_ref(place).addr()), access);
    }
    place
}

pub mod atomic {
    use core::sync::atomic as real;
    pub use core::sync::atomic::{Ordering, compiler_fence};

    use super::Access::{Exchange, Load, Store};
    use super::charged;

    pub fn fence(order: Ordering) {
        if order == Ordering::SeqCst {
            super::machine().fence();
        }
    }

    macro_rules! atomic {
        ($name:ident $(<$t:ident>)?, $value:ty, [$($exchange:ident)*]) => {
            #[derive(Debug)]
            #[repr(transparent)]
            pub struct $name$(<$t>)?(real::$name$(<$t>)?);

            impl$(<$t>)? $name$(<$t>)? {
                pub const fn new(value: $value) -> Self {
                    Self(real::$name::new(value))
                }

                pub const fn as_ptr(&self) -> *mut $value {
                    self.0.as_ptr()
                }

                /// # Safety
                /// As for the standard library's.
                pub const unsafe fn from_ptr<'a>(pointer: *mut $value) -> &'a Self {
                    // SAFETY: the caller's promise, and the layout is the same.
                    unsafe { &*pointer.cast() }
                }

                pub fn get_mut(&mut self) -> &mut $value {
                    self.0.get_mut()
                }

                pub fn load(&self, order: Ordering) -> $value {
                    charged(self, Load).0.load(order)
                }

                pub fn store(&self, value: $value, order: Ordering) {
                    let access = if order == Ordering::SeqCst { Exchange } else { Store };
                    charged(self, access).0.store(value, order);
                }

                $(pub fn $exchange(&self, value: $value, order: Ordering) -> $value {
                    charged(self, Exchange).0.$exchange(value, order)
                })*

                pub fn compare_exchange(
                    &self, old: $value, new: $value, success: Ordering, failure: Ordering,
                ) -> Result<$value, $value> {
                    charged(self, Exchange).0.compare_exchange(old, new, success, failure)
                }

                pub fn compare_exchange_weak(
                    &self, old: $value, new: $value, success: Ordering, failure: Ordering,
                ) -> Result<$value, $value> {
                    self.compare_exchange(old, new, success, failure)
                }

                pub fn fetch_update(
                    &self, set: Ordering, fetch: Ordering,
                    mut change: impl FnMut($value) -> Option<$value>,
                ) -> Result<$value, $value> {
                    let mut old = self.load(fetch);
                    loop {
                        match self.compare_exchange(old, change(old).ok_or(old)?, set, fetch) {
                            Err(now) => old = now,
                            done => return done,
                        }
                    }
                }
            }

            impl$(<$t>)? Default for $name$(<$t>)? {
                fn default() -> Self {
                    Self(Default::default())
                }
            }

            impl$(<$t>)? From<$value> for $name$(<$t>)? {
                fn from(value: $value) -> Self {
                    Self::new(value)
                }
            }
        };
    }

    macro_rules! integers {
        ($($name:ident $value:ty,)*) => {$(
            atomic!($name, $value,
                [swap fetch_add fetch_sub fetch_and fetch_or fetch_xor fetch_min fetch_max]);
        )*};
    }

    atomic!(AtomicPtr<T>, *mut T, [swap]);
    atomic!(AtomicBool, bool, [swap fetch_and fetch_or fetch_xor]);
    integers! {
        AtomicU8 u8, AtomicU16 u16, AtomicU32 u32, AtomicU64 u64, AtomicUsize usize,
        AtomicI8 i8, AtomicI16 i16, AtomicI32 i32, AtomicI64 i64, AtomicIsize isize,
    }
}

pub(crate) mod hint {
    pub use super::atomic;

    pub fn spin_loop() {
        super::machine().relax(0);
    }
}

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Cell<T: Copy>(core::cell::Cell<T>);

impl<T: Copy> Cell<T> {
    pub const fn new(value: T) -> Self {
        Self(core::cell::Cell::new(value))
    }

    pub fn get(&self) -> T {
        charged(self, Access::Load).0.get()
    }

    pub fn set(&self, value: T) {
        charged(self, Access::Store).0.set(value);
    }

    pub fn replace(&self, value: T) -> T {
        let old = self.get();
        self.set(value);
        old
    }

    pub fn take(&self) -> T
    where
        T: Default,
    {
        self.replace(T::default())
    }
}

pub fn wait(word: &impl FutexWord, expected: u32, channels: u32, until: Option<Deadline>) -> Wait {
    machine().wait(word.address(), expected, channels, until.map(|until| Timeout::At(until.time)))
}

pub fn wait_for(word: &impl FutexWord, expected: u32, period: Duration) -> Wait {
    machine().wait(word.address(), expected, ANY_CHANNEL, Some(Timeout::After(period)))
}

pub fn nap(period: Duration) {
    wait_for(&atomic::AtomicU32::new(0), 0, period);
}

pub fn wake(address: Address, count: u32, channels: u32) -> u32 {
    machine().wake(address, count, channels)
}

pub fn wait_shared(word: &impl FutexWord, expected: u32, deadline: Option<Deadline>) -> Wait {
    wait(word, expected, ANY_CHANNEL, deadline)
}

pub fn wake_shared(address: Address, count: u32) -> u32 {
    wake(address, count, ANY_CHANNEL)
}

pub fn now(_: Clock) -> Duration {
    machine().now()
}

pub fn yield_now() {
    machine().yield_now();
}

/// Interrupts every running thread. Returns true, since nothing here refuses a call.
pub fn membarrier() -> bool {
    machine().membarrier();
    true
}

pub fn has_passed(deadline: Deadline) -> bool {
    now(deadline.clock) >= deadline.time
}

pub fn ticks() -> u64 {
    machine().ticks()
}

/// Charged as a store, since the load that follows would wait for the cache line.
pub fn prefetch_for_write<T>(place: &T) {
    charged(place, Access::Store);
}

pub(super) fn pause_for(nanoseconds: u64) {
    machine().relax(nanoseconds);
}

pub use process_id as process_stamp;

pub fn process_id() -> u32 {
    1000
}

pub fn thread_id() -> u32 {
    machine().thread_id()
}

pub fn current_cpu() -> u32 {
    machine().current_cpu()
}

pub fn shard_hint() -> usize {
    current_cpu() as usize
}

pub fn single_threaded() -> bool {
    false
}
