//! The Rust peers behind a C ABI. `native/locks/rust.h` declares these calls.
//!
//! A guard cannot stay on a C stack. So each thread keeps one in a thread-local for the standard
//! library, and the other two forget theirs.

use std::cell::UnsafeCell;
use std::mem::{MaybeUninit, forget};
use std::sync::{Barrier, Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Fills the `WORDS` words that the C side reserves for an object.
fn place<T, const WORDS: usize>(room: &mut MaybeUninit<T>, object: T) -> bool {
    const { assert!(size_of::<T>() <= 8 * WORDS && align_of::<T>() <= 8) };
    room.write(object);
    true
}

/// Exports each function as `PEER_name`. A C thread holds one lock at a time, and calls an unlock
/// or a wait only as the holder.
macro_rules! export {
    ($peer:literal: $(fn $name:ident($($argument:tt)*) $(-> $result:ty)? $body:block)*) => {
        const _: () = {$(
            #[unsafe(export_name = concat!($peer, "_", stringify!($name)))]
            unsafe extern "C" fn $name($($argument)*) $(-> $result)? $body
        )*};
    };
}

macro_rules! common {
    ($peer:literal, $mutex:ty, $cond:ty, $rwlock:ty) => {
        export! { $peer:
            fn new_mutex(room: &mut MaybeUninit<$mutex>) -> bool {
                place::<_, 5>(room, <$mutex>::new(()))
            }
            fn new_cond(room: &mut MaybeUninit<$cond>) -> bool {
                place::<_, 8>(room, <$cond>::new())
            }
            fn new_rwlock(room: &mut MaybeUninit<$rwlock>) -> bool {
                place::<_, 8>(room, <$rwlock>::new(()))
            }
            fn signal(cond: &$cond) { cond.notify_one(); }
            fn broadcast(cond: &$cond) { cond.notify_all(); }
        }
    };
}

macro_rules! over_lock_api {
    ($peer:literal, $from:ident) => {
        common!($peer, $from::Mutex<()>, $from::Condvar, $from::RwLock<()>);
        export! { $peer:
            fn lock(mutex: &$from::Mutex<()>) { forget(mutex.lock()) }
            fn read(rwlock: &$from::RwLock<()>) { forget(rwlock.read()) }
            fn write(rwlock: &$from::RwLock<()>) { forget(rwlock.write()) }
            // SAFETY, all four: the caller holds the lock in that way, and its guard was forgotten.
            fn unlock(mutex: &$from::Mutex<()>) { unsafe { mutex.force_unlock() } }
            fn end_read(rwlock: &$from::RwLock<()>) { unsafe { rwlock.force_unlock_read() } }
            fn end_write(rwlock: &$from::RwLock<()>) { unsafe { rwlock.force_unlock_write() } }
            fn wait(cond: &$from::Condvar, mutex: &$from::Mutex<()>) {
                let mut guard = unsafe { mutex.make_guard_unchecked() };
                cond.wait(&mut guard);
                forget(guard);
            }
        }
    };
}

over_lock_api!("parking_lot", parking_lot);
over_lock_api!("usync", usync);

/// Room for a guard. It has no destructor, so a thread-local of it is a plain variable.
struct Kept<Guard>(UnsafeCell<MaybeUninit<Guard>>);

impl<Guard> Kept<Guard> {
    const fn new() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()))
    }

    fn put(&self, guard: Guard) {
        // SAFETY: only this thread sees it, and no reference to its contents is alive.
        unsafe { self.0.get().write(MaybeUninit::new(guard)) }
    }

    /// # Safety
    /// `put` was the last call on it.
    unsafe fn take(&self) -> Guard {
        // SAFETY: the caller's promise.
        unsafe { self.0.get().read().assume_init() }
    }
}

thread_local! {
    static HOLD: Kept<MutexGuard<'static, ()>> = const { Kept::new() };
    static READ: Kept<RwLockReadGuard<'static, ()>> = const { Kept::new() };
    static WRITE: Kept<RwLockWriteGuard<'static, ()>> = const { Kept::new() };
}

common!("std", Mutex<()>, Condvar, RwLock<()>);
export! { "std":
    fn new_barrier(room: &mut MaybeUninit<Barrier>, count: u32) -> bool {
        place::<_, 8>(room, Barrier::new(count as usize))
    }
    fn meet(barrier: &Barrier) { barrier.wait(); }
    fn lock(mutex: &'static Mutex<()>) { HOLD.with(|it| it.put(mutex.lock().unwrap())) }
    fn read(rwlock: &'static RwLock<()>) { READ.with(|it| it.put(rwlock.read().unwrap())) }
    fn write(rwlock: &'static RwLock<()>) { WRITE.with(|it| it.put(rwlock.write().unwrap())) }
    // SAFETY, all four: the caller holds the lock in that way, so its guard is kept.
    fn unlock(_: &Mutex<()>) { HOLD.with(|it| drop(unsafe { it.take() })) }
    fn end_read(_: &RwLock<()>) { READ.with(|it| drop(unsafe { it.take() })) }
    fn end_write(_: &RwLock<()>) { WRITE.with(|it| drop(unsafe { it.take() })) }
    fn wait(cond: &Condvar, _: &Mutex<()>) {
        HOLD.with(|it| it.put(cond.wait(unsafe { it.take() }).unwrap()))
    }
}
