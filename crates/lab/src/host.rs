//! What the engine asks of the operating system.

use std::time::Duration;
use std::{io, mem, thread};

pub fn cpus() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// The CPU that this thread is on, and so one that it may use.
pub fn this_cpu() -> io::Result<usize> {
    // SAFETY: no preconditions.
    usize::try_from(unsafe { libc::sched_getcpu() }).map_err(|_| io::Error::last_os_error())
}

/// Keeps this thread on `cpu`.
pub fn pin(cpu: usize) -> io::Result<()> {
    // Sized to fit: a `cpu_set_t` ends at CPU 1023.
    let mut set = vec![0u64; cpu / 64 + 1];
    set[cpu / 64] = 1 << (cpu % 64);
    // SAFETY: the set is as long as the call is told.
    match unsafe { libc::sched_setaffinity(0, size_of_val(&set[..]), set.as_ptr().cast()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// What one thread has used.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub cpu: Duration,
    /// Voluntary or not.
    pub switches: u64,
}

impl Usage {
    pub fn of_this_thread() -> Self {
        // SAFETY: both are plain integers, and the calls only fill them in.
        let (usage, time) = unsafe {
            let (mut usage, mut time) = (mem::zeroed(), mem::zeroed());
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            // `getrusage` has the time too, but only as of the last scheduler tick.
            libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time);
            (usage, time)
        };
        Self {
            cpu: Duration::new(time.tv_sec as u64, time.tv_nsec as u32),
            switches: (usage.ru_nvcsw + usage.ru_nivcsw) as u64,
        }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self { cpu: self.cpu - earlier.cpu, switches: self.switches - earlier.switches }
    }
}
