//! Observes a running process, for `rlock report --pid` and `rlock top`.

mod lease;
mod process;
mod view;

use std::time::{Duration, Instant};

use rlock_analyze::Reading;
use rlock_analyze::clock::{Span, Stopwatch};
use rlock_analyze::profile::{Totals, recent_peaks, timeline};
use rlock_analyze::symbols::Names;
use rlock_analyze::threads::Sleep;
use rlock_analyze::threads::blocked;
use rlock_analyze::threads::{Monitor, PERIOD, Seen};
use rlock_record::format::PROFILE;
use rlock_report::model::{End, Report};

use crate::interrupt;
use crate::message::Failure;
use lease::Lease;
use process::Process;
pub use process::left_behind;
use view::View;

/// A report of all so far looks at the threads this often, this far apart.
const GLANCES: u32 = 4;
const GLANCE: Duration = Duration::from_millis(25);

pub struct Observer {
    process: Process,
    view: View,
    /// For a process that was started with no option.
    lease: Option<Lease>,
    names: Names,
    sleep: Sleep,
    stopwatch: Stopwatch,
    /// As of the last look at which the process lived.
    threads: Vec<Seen>,
    has_ended: bool,
    /// When the present window began, and the totals then.
    window: (u64, Totals),
}

/// For `--seconds`.
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=1e7).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.1 to 10000000")
}

impl Observer {
    /// If the process records nothing, `may_ask` has it record for as long as the observer lives.
    pub fn attach(id: u32, may_ask: bool) -> Result<Self, Failure> {
        let process = Process::find(id)?;
        let mut view = View::new()?;
        let is_recorded = view.open(&process, None)? && view.file.lease.get() == 0;
        let lease = (!is_recorded).then(|| Lease::find(&process)).transpose()?;
        if lease.is_some() && !may_ask {
            return Err(process.failure("runs on rlock but is not recording: add --seconds N"));
        }
        let names = match lease {
            Some(_) => Names::of_process(view.file, process.id),
            None => Names::new(view.file),
        };
        let (sleep, stopwatch) = (Sleep::new([process.id], lease.is_some()), Stopwatch::start());
        let (threads, has_ended, window) = Default::default();
        Ok(Self { process, view, lease, names, sleep, stopwatch, threads, has_ended, window })
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn needs_profile(&self) -> Result<(), Failure> {
        let has_profile = self.view.file.modes.get() & PROFILE != 0;
        let advice = "has no profile, since it was started with --check alone: add --profile there";
        if has_profile { Ok(()) } else { Err(self.process.failure(advice)) }
    }

    /// All that the process has recorded.
    pub fn so_far(&mut self, with_timeline: bool) -> Result<Report, Failure> {
        for _ in 0..GLANCES {
            std::thread::sleep(GLANCE);
            self.look()?;
        }
        let span = self.stopwatch.stop().since(self.view.file.started.get());
        self.view.refresh();
        self.read_threads();
        Ok(self.report(Totals::read(self.view.file, &self.threads), span, with_timeline))
    }

    /// Begins the first window.
    pub fn start(&mut self) -> Result<(), Failure> {
        self.view.refresh();
        self.clear_peaks();
        let start = self.stopwatch.stop().end();
        self.read_threads();
        self.window = (start, Totals::read(self.view.file, &self.threads));
        self.lease.as_mut().map_or(Ok(()), |lease| lease.take(&self.process))
    }

    /// Lets `length` pass in `pause`. That, a signal or the end of the process can cut it short.
    pub fn watch(
        &mut self,
        length: Duration,
        mut pause: impl FnMut(Duration) -> bool,
    ) -> Result<(), Failure> {
        let start = Instant::now();
        while let Some(left) = length.checked_sub(start.elapsed()) {
            let goes_on = pause(left.min(PERIOD));
            self.look()?;
            if !goes_on || self.has_ended || interrupt::happened() {
                break;
            }
        }
        Ok(())
    }

    /// Reports on the present window, and begins the next.
    pub fn end_window(&mut self, with_timeline: bool) -> Report {
        let span = self.stopwatch.stop().since(self.window.0);
        self.view.refresh();
        self.read_threads();
        let (totals, now) = Totals::read_since(self.view.file, &self.threads, &self.window.1, span);
        self.clear_peaks();
        self.window = (span.end(), now);
        self.report(totals, span, with_timeline)
    }

    fn look(&mut self) -> Result<(), Failure> {
        if let Some(lease) = self.lease.as_ref().filter(|_| !self.view.is_open())
            && let Some(address) = lease.recording(&self.process)?
        {
            self.view.open(&self.process, Some(address))?;
        }
        self.view.refresh_threads();
        self.read_threads();
        if !self.has_ended {
            self.sleep.look(self.view.file, &mut self.names);
        }
        Ok(())
    }

    fn read_threads(&mut self) {
        let mut threads = Monitor::new(self.view.file).finish();
        // A wait that no look has found under way is a dead thread's.
        threads.retain(|seen| seen.wait.as_ref().is_none_or(|wait| wait.last_look != 0));
        self.has_ended |=
            !self.process.is_alive() || self.lease.as_ref().is_some_and(Lease::is_lost);
        if !self.has_ended {
            self.threads = threads;
        }
    }

    fn clear_peaks(&self) {
        recent_peaks(self.view.file).for_each(|peak| self.view.clear(peak));
    }

    fn report(&mut self, totals: Totals, span: Span, with_timeline: bool) -> Report {
        let (file, id, names) = (self.view.file, self.process.id, &mut self.names);
        let reading = Reading { file, threads: &self.threads, totals, span };
        let mut report = reading.report(self.process.command.clone(), End::Running(id), names);
        if self.lease.is_some() {
            let earlier = blocked::unrecorded(file, id, self.stopwatch.stop(), names);
            report.blocked.extend(earlier);
            report.blocked.sort_by_key(|blocked| blocked.lock.is_none());
        }
        if let Some(profile) = &mut report.profile {
            profile.asleep = self.sleep.take(names);
        }
        let profile = report.profile.as_ref().filter(|_| with_timeline);
        report.timeline = profile.map(|it| timeline::build(file, &self.threads, span, it, names));
        report
    }
}
