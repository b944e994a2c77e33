//! `rlock run --profile` and `--check`: runs the program as a child, and reports on its recording.

mod blind_spots;
mod check;
pub(crate) mod child;
mod recording;
mod relay;
mod signals;
mod survivors;
mod unchecked;
pub(crate) mod witness;

use std::ffi::{OsStr, c_int};
use std::path::Path;
use std::{env, io};

use clap::ArgGroup;
use rlock_analyze::Reading;
use rlock_analyze::check::Checker;
use rlock_analyze::clock::Stopwatch;
use rlock_analyze::profile::{UsageSampler, bottlenecks, timeline};
use rlock_analyze::symbols::Names;
use rlock_analyze::threads::{LastingSleeps, Monitor, PERIOD, blocked};
use rlock_analyze::threads::{Recorded, SleepSampler};
use rlock_record::format::{CHECK, PROFILE, VARIABLE};
use rlock_report::model::End;
use rlock_report::output::text;

use crate::message::{self, Failure};
use crate::report::output::{Outputs, Paths};
use child::Child;
use recording::SharedRecording;

/// The status when the check fails. The sanitizers use it too.
const FINDINGS: c_int = 66;

#[derive(clap::Args)]
#[group(skip)]
#[command(group = ArgGroup::new("diagnostics").multiple(true))]
#[command(group = ArgGroup::new("saved").arg("json").requires("diagnostics"))]
#[command(group = ArgGroup::new("exports").args(["flamegraph", "pprof", "trace"]).multiple(true).requires("profile"))]
pub struct Options {
    /// Rank the locks by the waiting that they caused
    #[arg(long, group = "diagnostics")]
    profile: bool,
    /// Report cycles in lock order, deadlocks and misused locks
    #[arg(long, group = "diagnostics")]
    check: bool,
    #[command(flatten)]
    checks: check::Options,
    #[command(flatten)]
    paths: Paths,
}

impl Options {
    pub fn any(&self) -> bool {
        self.profile || self.check
    }
}

/// `start` replaces its process by `program`, or says why it cannot.
pub fn run(
    options: &Options,
    program: &Path,
    command: &[&OsStr],
    has_another_release: bool,
    start: impl FnOnce() -> Failure,
) -> Result<c_int, Failure> {
    let cannot = |what: &'static str| {
        move |error: io::Error| Failure::own(format!("cannot {what}: {error}"))
    };
    child::fill_closed_streams();
    let mut outputs = Outputs::open(&options.paths, program)?;
    let (suppressions, new_suppressions) = options.checks.open(&mut outputs)?;
    let modes = if options.profile { PROFILE } else { 0 } | if options.check { CHECK } else { 0 };
    let shared = SharedRecording::create(modes).map_err(cannot("make the file to record in"))?;
    // SAFETY: this process has one thread.
    unsafe { env::set_var(VARIABLE, &shared.path) };

    let stopwatch = Stopwatch::start();
    let child = match Child::spawn(command, start).map_err(cannot("start a process"))? {
        Ok(child) => child,
        Err(status) => return Ok(status),
    };
    let checker = options.check.then(|| Checker::start(shared.file, suppressions)).transpose();
    let mut checker = checker.inspect_err(|_| child.kill()).map_err(cannot("start a thread"))?;
    if let Some((checker, timeout)) = checker.as_mut().zip(options.checks.hang_timeout) {
        checker.set_hang_timeout(timeout);
    }
    let mut monitor = Monitor::new(shared.file);
    let (file, mut names) = (shared.file, Names::new(shared.file));
    let mut sleep =
        options.profile.then(|| SleepSampler::new([child.id()], Recorded::FromTheStart));
    let usage = options.profile.then(|| UsageSampler::new(child.id()).in_background()).transpose();
    let usage = usage.inspect_err(|_| child.kill()).map_err(cannot("start a thread"))?;
    let mut lasting = LastingSleeps::new(child.id());
    let end = child.wait(PERIOD, || {
        sleep.iter_mut().for_each(|sleep| sleep.sample(file, &mut names));
        monitor.poll();
        names.open_new_modules();
        monitor.evict_ended();
        let Some(checker) = &mut checker else { return };
        lasting.sample(&monitor, &mut names);
        let hung = checker.hung_threads(&monitor, stopwatch.stop(), &mut names);
        if !hung.is_empty() {
            lasting.finish(&monitor, &mut names);
        }
        for thread in hung {
            shared.kill_process_of(thread);
            child.kill();
        }
        checker.suspected_hangs(stopwatch.stop(), &mut names).iter().for_each(check::announce);
        if !options.profile {
            checker.free_stacks(&monitor, &mut names, |image| shared.is_mapped(Some(image)));
        }
    });
    let (span, threads) = (stopwatch.stop(), monitor.finish());
    let usage = usage.map(|finish| finish()).unwrap_or_default();
    let reading = Reading::whole(file, &threads, span);
    if let Some(checker) = &mut checker {
        let mut gaps = survivors::gaps(&shared);
        checker.stop();
        gaps.extend(
            checker.programs(|programs| unchecked::gaps(programs, program, child.id(), end)),
        );
        gaps.into_iter().for_each(|gap| checker.add_gap(gap));
    }
    let judge = |it: Checker| it.verdict(&threads, span, &mut names, new_suppressions.is_some());
    let (check, entries) = checker.map(judge).unzip();
    let command = command.iter().map(|word| word.to_string_lossy().into()).collect();
    let mut report = reading.report(command, end, &mut names);
    if blocked::are_listed(end) {
        report.blocked.extend(lasting.blocked(&mut names));
    }
    report.check = check;
    report.another_release = has_another_release;
    if let Some((profile, mut sleep)) = report.profile.as_mut().zip(sleep) {
        profile.asleep = sleep.take(&mut names);
    }
    bottlenecks::add(&mut report, &reading.thread_waits(&mut names), &usage);
    let profile = report.profile.as_ref().filter(|_| options.paths.need_timeline());
    report.timeline =
        profile.map(|it| timeline::build(file, &threads, span, it, &usage, &mut names));
    let accepted = new_suppressions.zip(entries).map(|(file, entries)| file.write(&entries));
    let written = outputs.write(&report).and(accepted.unwrap_or(Ok(())));
    message::print(&text::render(&report, false));
    survivors::report(&shared);
    let failed = written.err().map(|failure| failure.report());
    // A program that failed often leaves processes behind. Its own status then says more.
    let says_more = !matches!(end, End::Status(0)) && !options.checks.strict;
    let fails = report
        .check
        .is_some_and(|it| it.fails(options.checks.strict) && (it.errors() > 0 || !says_more));
    Ok(fails.then_some(FINDINGS).or(failed).unwrap_or_else(|| child::exit_like(end)))
}
