//! Every system call, and the processor's clock.
//!
//! The calls bypass libc. That leaves `errno` alone, and keeps out of wrappers (such as
//! libfaketime's) that take locks themselves.

use core::arch::asm;
use core::ptr;
use core::time::Duration;

#[cfg(soak)]
use super::faults;
use super::{ANY_CHANNEL, Address, EVERYONE, FutexWord, Wait, atomic::AtomicU32};
use super::{Clock, Deadline};

/// A system call's number and arguments.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Call {
    number: libc::c_long,
    args: [usize; 6],
}

impl Call {
    /// A futex wait until `timeout` on `clock`. It points at `word` and `timeout`.
    pub fn futex_wait(
        word: Address,
        expected: u32,
        channels: u32,
        timeout: Option<(Clock, &libc::timespec)>,
    ) -> Self {
        // A sandbox may allow only the form that glibc uses: for a mutex, the plain one.
        let is_plain = timeout.is_none() && channels == ANY_CHANNEL;
        let mut op = if is_plain { libc::FUTEX_WAIT } else { libc::FUTEX_WAIT_BITSET };
        op |= libc::FUTEX_PRIVATE_FLAG;
        if matches!(timeout, Some((Clock::Realtime, _))) {
            op |= libc::FUTEX_CLOCK_REALTIME;
        }
        let time = timeout.map_or(0, |(_, time)| ptr::from_ref(time).expose_provenance());
        let args = [word.0, op as usize, expected as usize, time, 0, channels as usize];
        let call = Self { number: libc::SYS_futex, args };
        #[cfg(soak)]
        let call = call.or_spurious();
        call
    }

    /// The soak test's build replaces some waits with calls that return at once. It changes the
    /// call rather than the result, because a cond wait makes its call from C.
    #[cfg(soak)]
    fn or_spurious(mut self) -> Self {
        static ZERO: u32 = 0;
        match faults::futex_fault() {
            // Does nothing and returns 0, like a wake that was meant for an earlier object.
            faults::WOKEN => self = Self { number: libc::SYS_munlockall, args: [0; 6] },
            // A wait for a value that the word does not have, which waiters treat as they do EINTR.
            faults::INTERRUPTED => (self.args[0], self.args[2]) = ((&raw const ZERO).addr(), 1),
            _ => {}
        }
        self
    }

    /// Returns the result, or an error code negated.
    ///
    /// # Safety
    /// The arguments must be valid for the call.
    #[inline]
    unsafe fn make(self) -> isize {
        let [a, b, c, d, e, f] = self.args;
        let result;
        #[cfg(target_arch = "x86_64")]
        // SAFETY: the kernel's calling convention; the caller vouches for the arguments.
        unsafe {
            asm!("syscall", inlateout("rax") self.number as isize => result,
                in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
                lateout("rcx") _, lateout("r11") _, options(nostack));
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: the kernel's calling convention; the caller vouches for the arguments.
        unsafe {
            asm!("svc 0", in("x8") self.number, inlateout("x0") a as isize => result,
                in("x1") b, in("x2") c, in("x3") d, in("x4") e, in("x5") f, options(nostack));
        }
        result
    }
}

/// Sleeps if `word` still holds `expected`, until a wake on one of `channels`.
pub fn wait(
    word: &impl FutexWord,
    expected: u32,
    channels: u32,
    deadline: Option<Deadline>,
) -> Wait {
    wait_in_scope(word.address(), expected, channels, deadline, false)
}

/// [`wait`] on a word that other processes may have mapped, at any address.
pub fn wait_shared(word: &impl FutexWord, expected: u32, deadline: Option<Deadline>) -> Wait {
    wait_in_scope(word.address(), expected, ANY_CHANNEL, deadline, true)
}

#[inline(always)]
fn wait_in_scope(
    word: Address,
    expected: u32,
    channels: u32,
    deadline: Option<Deadline>,
    is_shared: bool,
) -> Wait {
    let time = deadline.map(|deadline| (deadline.clock, deadline.to_timespec()));
    let timeout = time.as_ref().map(|(clock, time)| (*clock, time));
    let mut call = Call::futex_wait(word, expected, channels, timeout);
    if is_shared {
        call.args[1] &= !(libc::FUTEX_PRIVATE_FLAG as usize);
    }
    // SAFETY: the kernel only reads the word and the time, which outlive the call.
    outcome(unsafe { call.make() })
}

/// [`wait`] with a relative time-out, which saves reading the clock.
pub fn wait_for(word: &impl FutexWord, expected: u32, period: Duration) -> Wait {
    let time = Deadline { clock: Clock::Monotonic, time: period }.to_timespec();
    let op = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    let time_at = ptr::from_ref(&time).expose_provenance();
    let args = [word.address().0, op as usize, expected as usize, time_at, 0, 0];
    let call = Call { number: libc::SYS_futex, args };
    #[cfg(soak)]
    let call = call.or_spurious();
    // SAFETY: as in `wait_in_scope`.
    outcome(unsafe { call.make() })
}

/// Whether the aligned word at `address` can be read. A futex wait of no length finds out.
pub fn is_readable(address: Address) -> bool {
    let time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    let call = Call::futex_wait(address, 0, ANY_CHANNEL, Some((Clock::Monotonic, &time)));
    // SAFETY: the kernel only reads the word and the time, and fails cleanly if it cannot.
    let error = -unsafe { call.make() } as libc::c_int;
    matches!(error, 0 | libc::EAGAIN | libc::EINTR | libc::ETIMEDOUT)
}

fn outcome(result: isize) -> Wait {
    match -result as libc::c_int {
        0 => Wait::Woken,
        libc::ETIMEDOUT => Wait::TimedOut,
        libc::EAGAIN | libc::EINTR => Wait::Retry,
        libc::EINVAL => {
            super::abort("rlock: a lock is not aligned to 4 bytes, so it cannot sleep\n")
        }
        _ => super::abort("rlock: the kernel refused a futex wait\n"),
    }
}

/// Sleeps for `period`, where nobody can wake it. Unlike `nanosleep`, not a cancellation point.
pub fn nap(period: Duration) {
    wait_for(&AtomicU32::new(0), 0, period);
}

/// Wakes up to `count` threads that sleep at `address` on one of `channels`; returns how many.
pub fn wake(address: Address, count: u32, channels: u32) -> u32 {
    let wake = |op: libc::c_int, count: u32| {
        let op = op | libc::FUTEX_PRIVATE_FLAG;
        let args = [address.0, op as usize, count as usize, 0, 0, channels as usize];
        // SAFETY: a private wake uses the address as a key, and reads no memory.
        u32::try_from(unsafe { Call { number: libc::SYS_futex, args }.make() })
    };
    let woken = if channels == ANY_CHANNEL {
        wake(libc::FUTEX_WAKE, count)
    } else {
        // glibc's locks never use `FUTEX_WAKE_BITSET`, so a sandbox may refuse it. Then wake all.
        wake(libc::FUTEX_WAKE_BITSET, count).or_else(|_| wake(libc::FUTEX_WAKE, EVERYONE))
    };
    woken.unwrap_or(0)
}

/// Wakes up to `count` threads, of any process, that are in [`wait_shared`].
pub fn wake_shared(address: Address, count: u32) -> u32 {
    let args = [address.0, libc::FUTEX_WAKE as usize, count as usize, 0, 0, 0];
    // SAFETY: the kernel looks the page up, and fails cleanly if it is gone.
    unsafe { Call { number: libc::SYS_futex, args }.make() }.max(0) as u32
}

/// The kernel's time on `clock`, at the price of a system call: for paths that sleep anyway.
pub fn now(clock: Clock) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    let args = [id_of(clock) as usize, (&raw mut time).expose_provenance(), 0, 0, 0, 0];
    // SAFETY: the kernel writes one `timespec`.
    if unsafe { Call { number: libc::SYS_clock_gettime, args }.make() } != 0 {
        // A sandbox may refuse this call, since libc normally reads the clock through the vDSO.
        return libc_now(clock);
    }
    Deadline::at(clock, time.tv_sec, time.tv_nsec).map_or(Duration::ZERO, |now| now.time)
}

/// Compares `deadline` with libc's clock, from which the program made it. That takes no system
/// call.
pub fn has_passed(deadline: Deadline) -> bool {
    libc_now(deadline.clock) >= deadline.time
}

fn libc_now(clock: Clock) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: libc writes one `timespec`, and `errno` is this thread's.
    unsafe {
        let errno = *libc::__errno_location();
        libc::clock_gettime(id_of(clock), &mut time);
        *libc::__errno_location() = errno;
    }
    Deadline::at(clock, time.tv_sec, time.tv_nsec).map_or(Duration::ZERO, |now| now.time)
}

fn id_of(clock: Clock) -> libc::clockid_t {
    match clock {
        Clock::Realtime => libc::CLOCK_REALTIME,
        Clock::Monotonic => libc::CLOCK_MONOTONIC,
    }
}

/// Lets another runnable thread have this CPU.
pub fn yield_now() {
    // SAFETY: takes no arguments.
    unsafe { Call { number: libc::SYS_sched_yield, args: [0; 6] }.make() };
}

pub(super) fn getpid() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { Call { number: libc::SYS_getpid, args: [0; 6] }.make() as u32 }
}

/// Roughly nanoseconds, from the processor's counter. Good for pacing a spin, and nothing else:
/// the rate is a guess on x86, and the value may jump when a thread changes CPU.
#[inline]
pub fn ticks() -> u64 {
    #[cfg(target_arch = "x86_64")]
    {
        // SAFETY: every x86-64 has the counter. It runs at 2 to 4 GHz.
        unsafe { core::arch::x86_64::_rdtsc() / 3 }
    }
    #[cfg(target_arch = "aarch64")]
    {
        let (count, hertz): (u64, u64);
        // SAFETY: Linux lets programs read both registers.
        unsafe {
            asm!("mrs {}, cntvct_el0", "mrs {}, cntfrq_el0", out(reg) count, out(reg) hertz,
                options(nomem, nostack));
        }
        count.wrapping_mul((1_000_000_000 / hertz.max(1)).max(1))
    }
}

/// Asks for a cache line in a state that allows writing. A load and then an exchange would fetch it
/// twice.
#[inline(always)]
pub fn prefetch_for_write<T>(place: &T) {
    // SAFETY: a hint, which reads and writes nothing.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("prefetchw [{}]", in(reg) place, options(readonly, nostack, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        asm!("prfm pstl1keep, [{}]", in(reg) place, options(readonly, nostack, preserves_flags));
    }
}

/// Spins for `nanoseconds`. One `pause` takes from 3 to 50 ns, depending on the processor, so the
/// loop reads the clock instead of counting.
#[inline]
pub(super) fn pause_for(nanoseconds: u64) {
    let start = ticks();
    loop {
        core::hint::spin_loop();
        if ticks().wrapping_sub(start) >= nanoseconds {
            return;
        }
    }
}
