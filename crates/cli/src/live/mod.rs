//! Observes a running process, for `rlock report --pid` and `rlock top`.

mod lease;
mod process;
pub(crate) mod switches;
mod view;

use std::time::{Duration, Instant};

use rlock_analyze::Reading;
use rlock_analyze::clock::{Span, Stopwatch};
use rlock_analyze::profile::{Totals, recent_peaks, timeline};
use rlock_analyze::symbols::Names;
use rlock_analyze::threads::SleepSampler;
use rlock_analyze::threads::blocked;
use rlock_analyze::threads::{Monitor, PERIOD, ThreadSnapshot};
use rlock_record::format::PROFILE;
use rlock_report::model::{End, Report};

use crate::interrupt;
use crate::message::Failure;
use lease::Lease;
pub use process::{Process, survivors};
use view::View;

/// Before a report of everything so far, the threads are polled this many times, at this interval.
const INITIAL_POLLS: u32 = 4;
const INITIAL_POLL_INTERVAL: Duration = Duration::from_millis(25);

pub struct Observer {
    process: Process,
    view: View,
    /// Set if the process was started without diagnostics.
    lease: Option<Lease>,
    names: Names,
    sleep: SleepSampler,
    stopwatch: Stopwatch,
    /// The threads as of the last poll at which the process was alive.
    threads: Vec<ThreadSnapshot>,
    has_ended: bool,
    /// When the present window began, and the totals then.
    window: (u64, Totals),
}

/// Parses the value of `--seconds`.
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=1e7).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.1 to 10000000")
}

impl Observer {
    /// Attaches to a process. If it is not recording, `may_ask` allows switching that on for as
    /// long as the observer lives.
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
        let (sleep, stopwatch) =
            (SleepSampler::new([process.id], lease.is_some()), Stopwatch::start());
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

    /// Reports on everything that the process has recorded.
    pub fn report_so_far(&mut self, with_timeline: bool) -> Result<Report, Failure> {
        for _ in 0..INITIAL_POLLS {
            std::thread::sleep(INITIAL_POLL_INTERVAL);
            self.poll()?;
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

    /// Polls the process for `length`, and calls `pause` to sleep in between. Stops early if
    /// `pause` returns false, a signal arrives or the process ends.
    pub fn poll_for(
        &mut self,
        length: Duration,
        mut pause: impl FnMut(Duration) -> bool,
    ) -> Result<(), Failure> {
        let start = Instant::now();
        while let Some(left) = length.checked_sub(start.elapsed()) {
            let goes_on = pause(left.min(PERIOD));
            self.poll()?;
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

    fn poll(&mut self) -> Result<(), Failure> {
        if let Some(lease) = self.lease.as_ref().filter(|_| !self.view.is_open())
            && let Some(address) = lease.recording(&self.process)?
        {
            self.view.open(&self.process, Some(address))?;
        }
        self.view.refresh_threads();
        self.read_threads();
        if !self.has_ended {
            self.sleep.sample(self.view.file, &mut self.names);
        }
        Ok(())
    }

    fn read_threads(&mut self) {
        let mut threads = Monitor::new(self.view.file).finish();
        // A wait that no poll saw in progress belongs to a thread that has ended.
        threads.retain(|seen| seen.wait.as_ref().is_none_or(|wait| wait.last_poll != 0));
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
        if let Some(lease) = &self.lease {
            lease.verdicts.iter().for_each(|&it| rlock_analyze::routing::note(&mut report, it));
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
