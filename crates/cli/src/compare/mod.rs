//! `rlock compare`: runs a program on glibc's locks and on rlock's, in turn, and says which is faster.

mod input;
mod job;
mod keeper;
mod listening;
mod metric;
mod output;
mod runner;
mod statistics;
mod summary;

use std::ffi::{OsString, c_int};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};
use rlock_report::output::Readers;

use crate::diagnose::child::fill_closed_streams;
use crate::interrupt;
use crate::message::Failure;
use crate::report::output::Outputs;
use crate::run::Subject;
use input::Input;
use metric::Metric;
use runner::{Runner, Sample};
use statistics::{MAX_RUNS, Side, random_order};
use summary::Summary;

#[derive(clap::Args)]
#[command(after_help = "\
A COMMAND goes to /bin/sh, and always runs on glibc's locks.

Examples:
  rlock compare -- ./program input.txt
  rlock compare --metric '([0-9.]+) ops/sec' -- ./benchmark
  rlock compare --client './load 127.0.0.1:8080' -- ./server --port 8080

Exit status: 0 for any verdict, 1 if a run fails, 125 if rlock itself cannot work, 126 if the
program cannot be run or preloaded, 127 if it is not found.")]
pub struct Args {
    /// Measured runs on each of glibc and rlock. A verdict needs at least 6
    #[arg(long, value_name = "N", default_value_t = 20)]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_RUNS.into()))]
    runs: u32,
    /// Runs on each that come first, and do not count
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u32).range(..=i64::from(MAX_RUNS)))]
    warmup: u32,
    /// Judge by this number in the output, and not by time. Higher is better
    #[arg(long, value_name = "REGEX", value_parser = Metric::new)]
    metric: Option<Metric>,
    /// The metric is a time or a cost
    #[arg(long, requires = "metric")]
    lower_is_better: bool,
    /// The largest difference that counts as the same
    #[arg(long, value_name = "PERCENT", default_value = "3", value_parser = parse_band)]
    band: f64,
    /// The program is a server: start it for each run, and measure this command
    #[arg(long, value_name = "COMMAND")]
    client: Option<OsString>,
    /// The server is ready once this succeeds [default: once it listens on a socket]
    #[arg(long, value_name = "COMMAND", requires = "client")]
    ready: Option<OsString>,
    /// How long the server may take to get ready
    #[arg(long, value_name = "TIME", default_value = "30s", requires = "client")]
    #[arg(value_parser = humantime::parse_duration)]
    ready_timeout: Duration,
    /// Run this before each run, unmeasured
    #[arg(long, value_name = "COMMAND")]
    prepare: Option<OsString>,
    /// Run this after each run, unmeasured, with that run's output as its input
    #[arg(long, value_name = "COMMAND")]
    verify: Option<OsString>,
    /// Also save the verdict and every run's figures
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// The program and its arguments
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn parse_band(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim_end_matches('%').parse().ok();
    percent.filter(|it| *it > 0.0 && *it <= 100.0).ok_or("must be over 0, and at most 100")
}

/// One run on each side.
struct Round {
    first: Side,
    glibc: Sample,
    rlock: Sample,
}

pub fn run(args: &Args) -> Result<c_int, Failure> {
    fill_closed_streams();
    let subject = Subject::find(&args.command[0])?;
    let mut outputs = Outputs::default();
    outputs.protect(&subject.file)?;
    outputs.protect(Path::new("/dev/stdin"))?;
    let json = args.json.as_ref().map(|path| outputs.open_another(path, Readers::Owner));
    let json = json.transpose()?;
    let runner = Runner { args, subject, input: Input::take()? };

    interrupt::catch(&[libc::SIGINT, libc::SIGTERM, libc::SIGHUP]);
    // It draws on standard error, and only if that is a terminal.
    let style = ProgressStyle::with_template("[{bar:30}] {percent:>3}% {eta} left, {wide_msg}");
    let style = style.expect("the template is valid").progress_chars("=> ");
    let bar = ProgressBar::new(2 * u64::from(args.warmup + args.runs)).with_style(style);
    let rounds = take_rounds(&runner, &bar);
    bar.finish_and_clear();
    // The interval holds only for a number of runs that was fixed beforehand, so Ctrl-C gives none.
    interrupt::reraise();

    let summary = Summary::new(args, rounds?);
    let saved = json.map(|file| file.write(|out| writeln!(out, "{:#}", output::json(&summary))));
    io::stdout().write_all(output::text(&summary).as_bytes()).map_err(Failure::of_stdout)?;
    saved.transpose().map(|_| 0)
}

fn take_rounds(runner: &Runner, bar: &ProgressBar) -> Result<Vec<Round>, Failure> {
    let measure = |side: Side, what: &str| {
        let name = format!("{what} on {}", side.name());
        bar.set_message(name.clone());
        let sample = runner.measure(side).map_err(|problem| problem.in_run(&name));
        bar.inc(1);
        sample
    };
    // glibc goes first, so that a program that fails anyway is not blamed on rlock.
    for _ in 0..runner.args.warmup {
        measure(Side::Glibc, "the warm-up")?;
        measure(Side::Rlock, "the warm-up")?;
    }
    let mut random = fastrand::Rng::new();
    let take_round = |number| {
        let (what, [first, second]) = (format!("run {number}"), random_order(&mut random));
        let (early, late) = (measure(first, &what)?, measure(second, &what)?);
        let (glibc, rlock) = if first == Side::Glibc { (early, late) } else { (late, early) };
        Ok(Round { first, glibc, rlock })
    };
    (1..=runner.args.runs).map(take_round).collect()
}
