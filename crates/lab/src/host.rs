//! What the engine asks of the operating system.

use std::time::Duration;
use std::{fs, io, mem, thread};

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

/// The CPUs that this thread may run on, or none if the system does not say.
pub fn allowed_cpus() -> Vec<usize> {
    // Linux supports 8,192 at most.
    let mut set = [0u64; 8192 / 64];
    // SAFETY: the set is as long as the call is told. A failure leaves it empty.
    unsafe { libc::sched_getaffinity(0, size_of_val(&set), set.as_mut_ptr().cast()) };
    (0..64 * set.len()).filter(|cpu| set[cpu / 64] >> (cpu % 64) & 1 != 0).collect()
}

/// For how long some CPUs have been idle, in all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Idle {
    pub cpus: usize,
    pub time: Duration,
    /// Each CPU's time is rounded down to this.
    pub tick: Duration,
}

impl Idle {
    pub fn of(cpus: &[usize]) -> Option<Self> {
        // SAFETY: no preconditions.
        let ticks_per_second = u32::try_from(unsafe { libc::sysconf(libc::_SC_CLK_TCK) }).ok()?;
        let tick = Duration::from_secs(1) / ticks_per_second;
        Self::parse(&fs::read_to_string("/proc/stat").ok()?, cpus, tick)
    }

    fn parse(stat: &str, cpus: &[usize], tick: Duration) -> Option<Self> {
        // A line has `cpuN`, and then the ticks of user, nice, system, idle and I/O wait.
        let idle_ticks = |line: &str| {
            let mut fields = line.split_whitespace();
            let cpu = fields.next()?.strip_prefix("cpu")?.parse().ok()?;
            cpus.binary_search(&cpu).ok()?;
            fields.skip(3).take(2).map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<u64>>()
        };
        let each = Vec::from_iter(stat.lines().filter_map(idle_ticks));
        let time = tick.mul_f64(each.iter().sum::<u64>() as f64);
        // A sandbox may list other CPUs than ours, or only zeros.
        (each.len() == cpus.len() && !time.is_zero()).then_some(Self {
            cpus: cpus.len(),
            time,
            tick,
        })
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_is_that_of_the_chosen_cpus_or_unknown() {
        let stat =
            "cpu  9 9 9 900 9 9\ncpu0 1 1 1 10 2 1\ncpu2 1 1 1 30 4 1\ncpu3 0 0 0 0 0 0\nintr 7\n";
        let seconds =
            |cpus| Idle::parse(stat, cpus, Duration::from_secs(1)).map(|idle| idle.time.as_secs());
        assert_eq!([seconds(&[0, 2]), seconds(&[2])], [Some(46), Some(34)]);
        assert_eq!([seconds(&[0, 1]), seconds(&[3]), seconds(&[])], [None; 3]);
    }
}
