//! The steps of `sem_t`'s waits. `c/sem_t.c` owns the frame and runs them in order.

use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use libc::{EAGAIN, EINVAL, c_int, clockid_t, timespec};
use rlock_core::Clock;
use rlock_core::sys::{ANY_CHANNEL, Call, FutexWord};
use rlock_core::toolkit::Semaphore;
use rlock_record::format::Kind;
use rlock_record::{Caller, OtherWait, Outcome};

use crate::args::{self, code};
use crate::hooks::sanitizers::{self, Order};
use crate::hooks::{self, waits};
use crate::toolkit::sem::{RLOCK_SEM_VALUE_MAX, rlock_sem_t};

fits!(Semaphore, rlock_sem_t, libc::sem_t);

struct Wait<'a> {
    sem: &'a Semaphore,
    deadline: Option<(Clock, timespec)>,
    /// Never true too early or too long: a cancellation then uncounts no other waiter.
    is_counted: AtomicBool,
    recorded: Option<OtherWait>,
}

impl Wait<'_> {
    fn end(&mut self, outcome: Outcome) {
        if let Some(recorded) = self.recorded.take() {
            recorded.end(outcome);
        }
    }
}

fits!(Wait<'_>, [libc::c_long; 32]);

/// # Safety
/// `time` is null or valid.
unsafe fn deadline(clock: clockid_t, time: *const timespec) -> Result<(Clock, timespec), c_int> {
    let clock = args::clock(clock)?;
    // SAFETY: the caller's promise.
    Ok((clock, unsafe { args::deadline(clock, time) }?.to_timespec()))
}

/// Like glibc, this refuses a bad deadline even if there is a permit.
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_sem_t_check(clock: clockid_t, time: *const timespec) -> c_int {
    // SAFETY: the crate's rule for pointers.
    unsafe { deadline(clock, time) }.err().unwrap_or(0)
}

/// `time` is null, or has been checked.
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_private_sem_t_begin<'a>(
    wait: &mut MaybeUninit<Wait<'a>>,
    sem: &'a Semaphore,
    clock: clockid_t,
    time: *const timespec,
    caller: Caller,
) {
    // SAFETY: the crate's rule for pointers.
    let deadline = unsafe { deadline(clock, time) }.ok();
    let mut recorded = waits::begin(Kind::Semaphore, sem);
    if let Some(recorded) = &mut recorded {
        recorded.describe(deadline.is_some(), 0, caller);
    }
    wait.write(Wait { sem, deadline, is_counted: false.into(), recorded });
}

/// Spins, the first time. Returns false once it has a permit; otherwise `call` is the sleep to make.
#[unsafe(no_mangle)]
extern "C" fn rlock_private_sem_t_next_sleep(
    wait: &mut Wait<'_>,
    call: &mut MaybeUninit<Call>,
) -> bool {
    // SeqCst, here and below: as a fence for the compiler, since only this thread reads it.
    let (sem, is_counted) = (wait.sem, wait.is_counted.swap(false, SeqCst));
    let timeout = wait.deadline.as_ref().map(|(clock, time)| (*clock, time));
    call.write(Call::futex_wait(sem.futex_word().address(), 0, ANY_CHANNEL, timeout));
    let take = move || !is_counted && sem.spin_acquire() || sem.acquire_or_join(is_counted);
    let sleeps = sanitizers::call(sem, Order::Acquire, move || code(take(), EAGAIN)) != 0;
    wait.is_counted.store(sleeps, SeqCst);
    sleeps
}

#[unsafe(no_mangle)]
extern "C" fn rlock_private_sem_t_end(wait: &mut Wait<'_>, error: c_int) {
    if error == 0 { wait.end(Outcome::Woken) } else { rlock_private_sem_t_give_up(wait) }
}

#[unsafe(no_mangle)]
extern "C" fn rlock_private_sem_t_give_up(wait: &mut Wait<'_>) {
    if core::mem::take(wait.is_counted.get_mut()) {
        wait.sem.leave();
    }
    wait.end(Outcome::GaveUp);
}

/// Returns what `sem_post` does, so that C can jump here.
#[unsafe(no_mangle)]
extern "C" fn rlock_private_sem_t_post(sem: Option<&Semaphore>, caller: Caller) -> c_int {
    #[inline(never)]
    fn post_slowly(sem: Option<&Semaphore>, caller: Caller) -> c_int {
        let error = sem.map_or(EINVAL, |sem| waits::post_from(sem, caller));
        if error == 0 {
            return 0;
        }
        // SAFETY: `errno` is this thread's.
        unsafe { *libc::__errno_location() = error };
        -1
    }
    let post = |sem: &Semaphore| sem.release_bounded(1, RLOCK_SEM_VALUE_MAX as u64).is_ok();
    if !hooks::is_on() && sem.is_some_and(post) { 0 } else { post_slowly(sem, caller) }
}
