//! Reads a recording in the process that writes it, as the `rlock` command does from outside.
//!
//! It starts no thread, since Python warns of a `fork` in a process that has one. The program's own
//! threads do the work as they pass.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use rlock_analyze::Reading;
use rlock_analyze::check::Checker;
use rlock_analyze::check::Suppressions;
use rlock_analyze::clock::{Span, Stopwatch};
use rlock_analyze::profile::{UsageSampler, bottlenecks};
use rlock_analyze::symbols::Names;
use rlock_analyze::threads::{Monitor, PERIOD};
use rlock_core::sys::process_id;
use rlock_record::Recorder;
use rlock_record::format::{PROFILE, Recording, Use};
use rlock_report::model::{Check, End, Report};
use rlock_report::output::text;

/// What a check does about a wait that can never end.
#[derive(Clone, Copy)]
pub enum Hangs {
    /// The acquire that would close a cycle raises at once.
    Refuse,
    /// The threads raise where the command would end the program. So does the main thread, once
    /// any wait of its own without a time-out has lasted for `limit`.
    End { limit: Duration },
}

/// A recording in private memory, which takes room only where it is written.
struct Memory(&'static Recording);

impl Memory {
    fn new() -> io::Result<Self> {
        let (size, access) = (size_of::<Recording>(), libc::PROT_READ | libc::PROT_WRITE);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new mapping, and zeros are an empty recording.
        unsafe {
            let address = libc::mmap(std::ptr::null_mut(), size, access, flags, -1, 0);
            if address == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            // Its tables are sparse, so huge pages would take all of it.
            libc::madvise(address, size, libc::MADV_NOHUGEPAGE);
            Ok(Self(&*address.cast()))
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        let address = std::ptr::from_ref(self.0).cast_mut().cast();
        // SAFETY: our mapping. All that refers to it is in the same session, and is dropped first.
        unsafe { libc::munmap(address, size_of::<Recording>()) };
    }
}

pub struct Reader {
    checker: Option<Checker>,
    hangs: Hangs,
    watch: Monitor,
    last_look: Instant,
    stopwatch: Stopwatch,
    /// The end of the log at the last call of [`Self::news`], unless a hang has been found since.
    judged: Option<u64>,
    /// Only for a profile.
    usage: Option<UsageSampler>,
    memory: Memory,
}

impl Reader {
    /// The recorder must be dropped with the reader.
    pub fn new(modes: u64, hangs: Hangs, accepted: Suppressions) -> io::Result<(Recorder, Self)> {
        let has_gil = !cfg!(Py_GIL_DISABLED);
        let usage = (modes & PROFILE != 0).then(|| UsageSampler::of_this_interpreter(has_gil));
        let (memory, stopwatch) = (Memory::new()?, Stopwatch::start());
        let (file, last_look) = (memory.0, Instant::now());
        let (recorder, watch) = (Recorder::over(file, modes), Monitor::new(file));
        let mut checker = recorder.checks().then(|| Checker::without_thread(file, accepted));
        if let (Some(checker), Hangs::End { limit }) = (&mut checker, hangs) {
            checker.set_hang_timeout(limit);
        }
        Ok((
            recorder,
            Self { checker, hangs, watch, last_look, stopwatch, judged: Some(0), usage, memory },
        ))
    }

    pub fn refuses_deadlocks(&self) -> bool {
        self.checker.is_some() && matches!(self.hangs, Hangs::Refuse)
    }

    pub fn ends_hangs(&self) -> bool {
        self.checker.is_some() && matches!(self.hangs, Hangs::End { .. })
    }

    /// Follows each call that may write to the checker's log.
    #[inline]
    pub fn keep_up(&self) {
        self.checker.iter().for_each(Checker::drain_log);
    }

    /// How many threads would wait for each other for ever if the first of `waits` began. Each is
    /// a thread's key and the lock that it needs.
    pub fn deadlock(&mut self, waits: impl Iterator<Item = (u64, Use)>) -> Option<usize> {
        self.checker
            .as_mut()?
            .note_if_deadlock(self.watch.as_if_waiting(waits), || self.stopwatch.stop())
    }

    /// The threads that have been found to hang since the last call.
    pub fn hung_threads(&mut self) -> Vec<u32> {
        let is_due = self.ends_hangs() && self.last_look.elapsed() >= PERIOD;
        let Some(checker) = self.checker.as_mut().filter(|_| is_due) else { return Vec::new() };
        self.last_look = Instant::now();
        self.watch.poll();
        self.watch.evict_ended();
        let hung = checker.hung_threads(&self.watch, self.stopwatch.stop());
        if !hung.is_empty() {
            checker.resume_after_hang();
            self.judged = None;
        }
        hung.into_iter().map(|(_, thread)| thread).collect()
    }

    pub fn is_too_long(&self, wait: Duration) -> bool {
        matches!(self.hangs, Hangs::End { limit } if wait >= limit) && self.checker.is_some()
    }

    /// The findings so far, unless nothing has happened since the last call that could add one.
    pub fn news(&mut self) -> Option<Check> {
        let (file, checker) = (self.memory.0, self.checker.as_ref()?);
        let head = file.checker.log.head();
        (self.judged.replace(head) != Some(head))
            .then(|| checker.verdict(&[], self.stopwatch.stop(), &mut Names::new(file), false).0)
    }

    /// With `with_entries`, also gives the suppressions that would accept the findings.
    pub fn report(
        &mut self,
        command: Vec<String>,
        with_entries: bool,
    ) -> (Report, BTreeSet<String>) {
        let (file, usage) = (self.memory.0, self.usage.as_mut().map(UsageSampler::take));
        let (threads, span, names) =
            (self.watch.snapshot(), self.stopwatch.stop(), &mut Names::new(file));
        let judge = |it: &Checker| it.verdict(&threads, span, names, with_entries);
        let (check, entries) = self.checker.as_ref().map(judge).unzip();
        let end = End::Running(process_id());
        let reading = Reading::whole(file, &threads, span);
        let mut report = reading.report(command, end, names);
        bottlenecks::add(&mut report, &reading.thread_waits(names), &usage.unwrap_or_default());
        (Report { check, ..report }, entries.unwrap_or_default())
    }
}

/// Who waits for whom, as text.
pub fn blocked_threads(file: &'static Recording, span: Span) -> String {
    let (threads, end) = (Monitor::new(file).snapshot(), End::Running(process_id()));
    let reading = Reading::whole(file, &threads, span);
    text::render_blocked(&reading.report(Vec::new(), end, &mut Names::new(file)))
}
