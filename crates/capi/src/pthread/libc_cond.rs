//! Waits on a process-shared condition variable, which is libc's.
//!
//! libc releases the wait's mutex by an internal call. The hooks would not see that, and musl's would
//! wreck one of ours. So libc gets a proxy:
//! the waiter locks the proxy before it releases its own mutex, and libc releases the proxy
//! once the waiter is registered. A signaller passes through the proxy first, so it cannot slip in
//! between.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

use libc::{c_int, c_void, clockid_t, pthread_mutex_t, timespec};
use rlock_core::{ForkLock, sys};
use rlock_record::format::Kind;
use rlock_record::{Caller, OtherWait};

use crate::hooks::sanitizers::{self, Order};
use crate::hooks::{self, waits};
use crate::pthread::mutex::{Mutex, rlock_mutex_init};
use crate::types::rlock_cond_t;

struct Proxy {
    mutex: UnsafeCell<pthread_mutex_t>,
    /// The process for which `mutex` was set up; a parent's may have been held at the `fork`.
    process: AtomicU32,
    set_up: ForkLock,
}

// SAFETY: libc's mutex is made for sharing, and `set_up` guards its initialisation.
unsafe impl Sync for Proxy {}

/// cbindgen:ignore
static PROXY: Proxy = Proxy {
    mutex: UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER),
    process: AtomicU32::new(0),
    set_up: ForkLock::new(),
};

impl Proxy {
    fn is_in_use(&self) -> bool {
        // Acquire: sees the initialised mutex.
        self.process.load(Acquire) == sys::process_stamp()
    }

    fn prepare(&self) {
        let _guard = self.set_up.lock();
        if self.is_in_use() {
            return;
        }
        let mut attributes = MaybeUninit::uninit();
        // SAFETY: no thread of this process has used the mutex.
        unsafe {
            libc::pthread_mutexattr_init(attributes.as_mut_ptr());
            // Shared, which makes it libc's.
            libc::pthread_mutexattr_setpshared(
                attributes.as_mut_ptr(),
                libc::PTHREAD_PROCESS_SHARED,
            );
            rlock_mutex_init(self.mutex.get().cast(), attributes.as_ptr().cast());
        }
        // Release: publishes the initialised mutex.
        self.process.store(sys::process_stamp(), Release);
    }

    fn as_mutex(&self) -> &Mutex {
        // SAFETY: the twins have one layout.
        unsafe { &*self.mutex.get().cast() }
    }
}

/// Returns once libc knows of every waiter that has released a mutex of ours.
pub fn await_arrivals() {
    if PROXY.is_in_use() {
        PROXY.as_mutex().lock();
        PROXY.as_mutex().unlock();
    }
}

/// Whether a thread of any process is asleep on the cond, and so has not been signalled. libc's fields
/// differ between builds, so this wakes each word. The sleeper finds no signal, and sleeps again.
#[cold]
pub fn has_sleeper(cond: *const rlock_cond_t) -> bool {
    let offsets = (0..size_of::<rlock_cond_t>()).step_by(size_of::<u32>());
    (offsets.map(|offset| sys::Address(cond.addr() + offset)))
        .any(|word| sys::wake_shared(word, 1) + sys::wake(word, 1, sys::ANY_CHANNEL) > 0)
}

/// What `c/cond_wait.c` needs to make the call.
#[repr(C)]
struct LibcWait {
    untimed: unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int,
    timed: unsafe extern "C" fn(*mut c_void, *mut c_void, *const timespec) -> c_int,
    clocked: unsafe extern "C" fn(*mut c_void, *mut c_void, clockid_t, *const timespec) -> c_int,
    mutex: *const Mutex,
    /// For [`Mutex::relock`]; with a mutex of libc's, whether the hooks heard of its unlock.
    counted: bool,
    caller: Caller,
    recorded: Option<OtherWait>,
}

fits!(Option<OtherWait>, [libc::c_long; 10]);

/// cbindgen:ignore
#[unsafe(no_mangle)]
extern "C" fn rlock_private_libc_wait_begin(
    wait: &mut MaybeUninit<LibcWait>,
    cond: *const c_void,
    mutex: &Mutex,
    is_timed: bool,
    caller: Caller,
) -> c_int {
    let wait = wait.write(LibcWait {
        untimed: libc_fn!(pthread_cond_wait(*mut c_void, *mut c_void)),
        timed: libc_fn!(pthread_cond_timedwait(*mut c_void, *mut c_void, *const timespec)),
        clocked: libc_fn!(
            pthread_cond_clockwait(*mut c_void, *mut c_void, clockid_t, *const timespec)
        ),
        mutex,
        counted: false,
        caller,
        recorded: None,
    });
    if !mutex.is_libcs() {
        sanitizers::call(&PROXY, Order::None, || {
            PROXY.prepare();
            0
        });
        let proxy = PROXY.as_mutex();
        proxy.lock();
        wait.counted = check!(mutex.unlock_to_wait(caller).inspect_err(|_| _ = proxy.unlock()));
        wait.mutex = proxy;
    } else {
        wait.counted = hooks::is_on() && mutex.libc_will_unlock(caller);
    }
    wait.recorded = waits::begin(Kind::Cond, cond);
    if let Some(recorded) = &mut wait.recorded {
        recorded.describe(is_timed, 0, caller);
        hooks::will_retake(mutex);
    }
    0
}

/// Also runs when the wait is cancelled.
/// cbindgen:ignore
#[unsafe(no_mangle)]
extern "C" fn rlock_private_libc_wait_end(
    wait: &mut LibcWait,
    mutex: &Mutex,
    result: c_int,
) -> c_int {
    if let Some(recorded) = wait.recorded.take() {
        recorded.end(waits::by_code(result));
    }
    if !core::ptr::eq(wait.mutex, mutex) {
        PROXY.as_mutex().unlock();
        mutex.relock(wait.counted, wait.caller);
    } else if wait.counted {
        mutex.libc_has_relocked(result, wait.caller);
    }
    result
}
