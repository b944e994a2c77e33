//! Reads a recording in the process that made it, as the `rlock` command does from outside.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::time::Duration;

use rlock_analyze::Reading;
use rlock_analyze::check::{Checker, Suppressions};
use rlock_analyze::clock::{Span, Stopwatch};
use rlock_analyze::profile::{UsageSampler, bottlenecks};
use rlock_analyze::symbols::Names;
use rlock_analyze::threads::Monitor;
use rlock_core::sys::process_id;
use rlock_record::format::{CHECK, PROFILE, Recording, Threads, Use, What};
use rlock_report::model::{Check, End, Report};
use rlock_report::output::text;

use super::memory::Contents;

/// What a recording does about hangs. In any check, a wait raises where the command would end the
/// program.
#[derive(Clone, Copy, Default)]
pub struct Hangs {
    /// The acquire that would close a cycle of waits raises at once.
    pub are_refused: bool,
    /// Any wait of the main thread without a time-out raises once it has lasted this long.
    pub limit: Option<Duration>,
    /// Standard error shows a likely hang, and the blocked threads at Ctrl-C.
    pub are_shown: bool,
}

pub struct Reader {
    contents: &'static Contents,
    pub checker: Option<Checker>,
    monitor: Monitor,
    shows_hangs: bool,
    stopwatch: Stopwatch,
    /// The end of the log at the last call of [`Self::news`], unless a hang has been found since.
    judged: Option<u64>,
    /// Only for a profile.
    usage: Option<UsageSampler>,
}

impl Reader {
    pub fn new(contents: &'static Contents, hangs: Hangs, accepted: Suppressions) -> Self {
        let (file, has_gil) = (&contents.recording, !cfg!(Py_GIL_DISABLED));
        let has_mode = |mode: u64| file.modes.get() & mode != 0;
        let mut checker = has_mode(CHECK).then(|| Checker::without_thread(file, accepted));
        if let Some((checker, limit)) = checker.as_mut().zip(hangs.limit) {
            checker.set_hang_timeout(limit);
        }
        Self {
            contents,
            checker,
            usage: has_mode(PROFILE).then(|| UsageSampler::of_this_interpreter(has_gil)),
            monitor: Monitor::new(file),
            shows_hangs: hangs.are_shown,
            stopwatch: Stopwatch::start(),
            judged: Some(0),
        }
    }

    pub fn file(&self) -> &'static Recording {
        &self.contents.recording
    }

    /// Reads the log, and `with_hangs` looks for those too. Returns whether the log is filling up.
    pub fn observe(&mut self, with_hangs: bool) -> bool {
        if with_hangs {
            self.monitor.poll();
            self.monitor.evict_ended();
            self.end_hangs();
        }
        self.checker.as_mut().is_some_and(Checker::read_log)
    }

    fn end_hangs(&mut self) {
        let (file, span) = (self.file(), self.stopwatch.stop());
        let Some(checker) = &mut self.checker else { return };
        let hung = checker.hung_threads(&self.monitor, span, &mut Names::new(file));
        if !hung.is_empty() {
            checker.resume_after_hang();
            self.judged = None;
            return self.raise_in(&hung);
        }
        if self.shows_hangs
            && let Some(suspected) = checker.suspected_hangs(span, &mut Names::new(file))
        {
            let findings = text::render_findings(&suspected);
            // There is nowhere to report a failed write.
            _ = writeln!(io::stderr(), "rlock: the program seems to hang:\n{findings}");
        }
    }

    /// Tells some of these threads, each given with its process, to give up their waits.
    fn raise_in(&self, hung: &[(u32, u32)]) {
        let file = self.file();
        let in_slots = file.threads.all().map(|(key, slot)| (Threads::ids(key), &slot.waiting));
        let mut waits = Vec::from_iter(in_slots.filter(|&((process, thread), waiting)| {
            hung.iter().any(|it| it.0 == process)
                && !file.is_virtual(thread)
                && waiting.since.get() != 0
                && waiting.has_time_out.get() == 0
        }));
        // If only tasks hang, their process has stalled, and its threads raise for them.
        if waits.iter().any(|(ids, _)| hung.contains(ids)) {
            waits.retain(|(ids, _)| hung.contains(ids));
        }
        // A join returns by itself once the lock's waiter has given up.
        let is_for_lock = |what: u64| What::unpack(what).is_some_and(|it| it.kind.is_lock());
        if waits.iter().any(|(_, waiting)| is_for_lock(waiting.what.get())) {
            waits.retain(|(_, waiting)| is_for_lock(waiting.what.get()));
        }
        for ((_, thread), waiting) in waits {
            self.contents.hung_wait(thread).set(waiting.since.get());
        }
    }

    /// How many threads would wait for each other for ever if the first of `waits` began. Each is
    /// a thread's key and the lock that it needs.
    pub fn deadlock(&mut self, waits: impl Iterator<Item = (u64, Use)>) -> Option<usize> {
        let threads = self.monitor.as_if_waiting(waits);
        self.checker.as_mut()?.note_if_deadlock(threads, || self.stopwatch.stop())
    }

    /// An exception is ending the wait of the thread with this key. If that looked like a hang, it
    /// is a finding.
    pub fn note_interrupt(&mut self, key: u64) {
        if let Some((checker, threads)) =
            self.checker.as_mut().zip(self.monitor.if_any_waits_long())
        {
            checker.keep_hangs_of(key, &threads);
            self.judged = None;
        }
    }

    /// The findings so far, unless nothing has happened since the last call that could add one.
    pub fn news(&mut self) -> Option<Check> {
        let (file, checker) = (self.file(), self.checker.as_ref()?);
        let head = file.checker.log.head();
        (self.judged.replace(head) != Some(head))
            .then(|| checker.verdict(&[], self.stopwatch.stop(), &mut Names::new(file), false).0)
    }

    /// Ends the recording. With `with_entries`, also gives the suppressions that would accept the
    /// findings.
    pub fn report(
        &mut self,
        command: Vec<String>,
        with_entries: bool,
    ) -> (Report, BTreeSet<String>) {
        self.contents.is_over.set(1);
        self.checker.iter_mut().for_each(Checker::stop);
        let (file, usage) = (self.file(), self.usage.as_mut().map(UsageSampler::take));
        let (threads, span, names) =
            (self.monitor.snapshot(), self.stopwatch.stop(), &mut Names::new(file));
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
