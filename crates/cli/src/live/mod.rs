//! Observes a running process, for `rlock report --pid` and `rlock top`: through its recording if it
//! has one or can safely start one, and otherwise by samples alone.

mod lease;
mod process;
pub(crate) mod switches;
mod view;

use std::time::{Duration, Instant};

use rlock_analyze::Reading;
use rlock_analyze::clock::{Span, Stopwatch};
use rlock_analyze::profile::{Totals, Usage, UsageSampler, bottlenecks, recent_peaks, timeline};
use rlock_analyze::symbols::Names;
use rlock_analyze::threads::{Monitor, PERIOD, Recorded, SleepSampler, ThreadSnapshot, blocked};
use rlock_record::format::PROFILE;
use rlock_report::model::{End, Report, Sampled};

use crate::interrupt;
use crate::message::Failure;
use lease::Lease;
pub use process::{Process, is_command};
use view::View;

/// Before a report of everything so far, the threads are polled this many times, at this interval.
const INITIAL_POLLS: u32 = 4;
const INITIAL_POLL_INTERVAL: Duration = Duration::from_millis(25);
/// The least time between samples of a process that records nothing.
const MIN_SAMPLE_INTERVAL: Duration = Duration::from_millis(2);

pub struct Observer {
    process: Process,
    view: View,
    /// Set if the process was started without diagnostics.
    lease: Option<Lease>,
    /// Set if it cannot record: why not. The view then stays empty.
    only_sampled: Option<&'static str>,
    names: Names,
    sleep: SleepSampler,
    usage: UsageSampler,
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
    /// Attaches to a process. If it is not recording, [`Self::start`] switches that on for as long
    /// as the observer lives. Without `needs_profile`, a recording of `--check` alone will do.
    pub fn attach(id: u32, needs_profile: bool) -> Result<Self, Failure> {
        let process = Process::find(id)?;
        if process.is_32_bit() {
            return Err(process.failure("is a 32-bit program, which rlock cannot read"));
        }
        let mut view = View::new()?;
        let lease = if process.is_nested() {
            // A recording would have the ids that the process itself sees.
            Err("is in another pid namespace")
        } else if !view.open(&process, None)? || view.file.lease.get() != 0 {
            Lease::find(&process)?.map(Some)
        } else if needs_profile && view.file.modes.get() & PROFILE == 0 {
            Err("was started with --check alone")
        } else {
            Ok(None)
        };
        let (recorded, lease, only_sampled) = match lease {
            Ok(None) => (Recorded::FromTheStart, None, None),
            Ok(Some(lease)) => {
                // The recording that was found may be one that the process has inherited.
                view = View::new()?;
                if let Some(address) = lease.earlier_recording() {
                    view.open(&process, Some(address))?;
                    view.make_room();
                }
                (Recorded::OnRequest, Some(lease), None)
            }
            Err(reason) => {
                // Without this permission, every sample would be empty.
                process.memory()?;
                view = View::new()?;
                (Recorded::Nothing, None, Some(reason))
            }
        };
        let names = match recorded {
            Recorded::FromTheStart => Names::new(view.file),
            _ => Names::of_process(view.file, process.id),
        };
        let (sleep, stopwatch) = (SleepSampler::new([process.id], recorded), Stopwatch::start());
        let (threads, has_ended, window) = Default::default();
        Ok(Self {
            usage: UsageSampler::new(process.id),
            process,
            view,
            lease,
            only_sampled,
            names,
            sleep,
            stopwatch,
            threads,
            has_ended,
            window,
        })
    }

    /// Whether the process has been recording all along.
    pub fn has_history(&self) -> bool {
        self.lease.is_none() && self.only_sampled.is_none()
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn needs_timeline(&self) -> Result<(), Failure> {
        let Some(reason) = self.only_sampled else { return Ok(()) };
        Err(self
            .process
            .failure(&format!("{reason}, and samples make no trace: leave out --trace")))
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
        let mut usage = self.usage.take();
        usage.elapsed_ns = span.elapsed_ns;
        Ok(self.report(Totals::read(self.view.file, &self.threads), &usage, span, with_timeline))
    }

    /// Begins the first window.
    pub fn start(&mut self) -> Result<(), Failure> {
        // This sample finds the threads that already wait, and loads the symbols for the next.
        self.sleep.sample_now(self.view.file, &mut self.names);
        self.sleep.clear();
        self.usage.restart();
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
        let (start, mut polled) = (Instant::now(), Instant::now());
        while let Some(left) = length.checked_sub(start.elapsed()) {
            let goes_on = pause(left.min(self.interval()));
            if self.only_sampled.is_none() || polled.elapsed() >= PERIOD {
                polled = Instant::now();
                self.poll()?;
            } else {
                self.sleep.sample(self.view.file, &mut self.names);
            }
            if !goes_on || self.has_ended || interrupt::happened() {
                break;
            }
        }
        Ok(())
    }

    /// How long to sleep before the next poll or sample.
    fn interval(&self) -> Duration {
        if self.only_sampled.is_none() {
            return PERIOD;
        }
        // At random, so that the samples do not keep step with a timer of the program's.
        let least = self.sleep.due_in().max(MIN_SAMPLE_INTERVAL);
        least.mul_f64(1.0 + fastrand::f64() / 2.0).min(PERIOD)
    }

    /// Reports on the present window, and begins the next.
    pub fn end_window(&mut self, with_timeline: bool) -> Report {
        let span = self.stopwatch.stop().since(self.window.0);
        self.view.refresh();
        self.read_threads();
        let (totals, now) = Totals::read_since(self.view.file, &self.threads, &self.window.1, span);
        self.clear_peaks();
        self.window = (span.end(), now);
        let usage = self.usage.take();
        self.report(totals, &usage, span, with_timeline)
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
            self.usage.sample();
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

    fn report(&mut self, totals: Totals, usage: &Usage, span: Span, with_timeline: bool) -> Report {
        let (file, id, names) = (self.view.file, self.process.id, &mut self.names);
        if !self.has_ended {
            self.sleep.sample_now(file, names);
        }
        let unrecorded = self.sleep.blocked(names);
        let mut thread_waits = self.sleep.thread_waits(names);
        let sampled = self.only_sampled.map(|reason| (self.sleep.take_profile(names), reason));
        let asleep = self.sleep.take(names);
        let reading = Reading { file, threads: &self.threads, totals, span };
        let mut report = reading.report(self.process.command.clone(), End::Running(id), names);
        for &verdict in self.lease.iter().flat_map(|lease| &lease.verdicts) {
            rlock_analyze::routing::note(&mut report, verdict);
        }
        report.blocked.extend(unrecorded);
        report.blocked.sort_by_key(|blocked| blocked.lock.is_none());
        blocked::mark_deadlocks(&mut report.blocked);
        if let Some(((profile, samples), reason)) = sampled {
            // No samples are taken while the last window's report is made.
            report.elapsed_ns = profile.asleep.as_ref().map_or(span.elapsed_ns, |it| it.sampled_ns);
            let frames = profile.other_waits.iter().flatten().flat_map(|it| &it.stack);
            let mut functions = frames.filter_map(|frame| frame.function.as_ref());
            report.python = functions.any(|it| it.starts_with("_PyEval_")).then_some(false);
            report.profile = Some(profile);
            report.sampled = Some(Sampled { samples, reason: reason.into() });
        } else if let Some(profile) = &mut report.profile {
            profile.asleep = asleep;
        }
        thread_waits.extend(reading.thread_waits(names));
        bottlenecks::add(&mut report, &thread_waits, usage);
        let profile = report.profile.as_ref().filter(|_| with_timeline);
        report.timeline =
            profile.map(|it| timeline::build(file, &self.threads, span, it, usage, names));
        report
    }
}
