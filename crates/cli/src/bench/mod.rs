//! `rlock bench`: options, progress and output around the engine in `rlock-lab`.

mod export;
mod table;

use std::ffi::c_int;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::time::Duration;

use humantime::parse_duration;
use indicatif::{ProgressBar, ProgressStyle};
use rlock_lab::{Error, Measurement, Plan, Report, Workload};

use crate::interrupt;
use crate::message::{self, Failure};

const BROKEN_LOCK: c_int = 1;
const BAD_COMMAND_LINE: c_int = 2;
const BAR_STEPS: u64 = 1000;

#[derive(clap::Args)]
#[command(after_help = "A TIME has a unit: 50ns, 2us, 100ms, 1.5s.

Examples:
  rlock bench -a futex-naive,futex-3state -t 1
  rlock bench -a ticket-spin,ticket -t 2,8 --time 1s
  rlock bench -a tas,futex-3state -t 8 --inside 100ns,10us
  rlock bench -a futex-3state,go --workload victim")]
pub struct Args {
    /// Name the algorithms, and measure nothing
    #[arg(long)]
    list: bool,
    /// The algorithms to run [default: all]
    #[arg(short, long, value_name = "NAME,...", value_delimiter = ',')]
    algorithms: Option<Vec<String>>,
    /// Thread counts [default: 1, one for each CPU, four for each CPU; victim: 2]
    #[arg(short, long, value_name = "N,...", value_delimiter = ',', allow_negative_numbers = true)]
    threads: Option<Vec<usize>>,
    /// 'uniform': all threads alike. 'victim': one thread asks now and then, among greedy ones
    #[arg(short, long, value_name = "NAME", default_value = "uniform")]
    workload: Workload,
    /// The length of each run [default: 200ms; victim: 500ms]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    time: Option<Duration>,
    /// Work with the lock held [default: 20ns; victim: 100us]
    #[arg(long, value_name = "TIME,...", value_delimiter = ',', value_parser = parse_duration)]
    inside: Option<Vec<Duration>>,
    /// Work between acquires, or the victim's sleep [default: 80ns; victim: 100us]
    #[arg(long, value_name = "TIME,...", value_delimiter = ',', value_parser = parse_duration)]
    outside: Option<Vec<Duration>>,
    /// How long two-phase spins before it sleeps [default: 5us]
    #[arg(long, value_name = "TIME,...", value_delimiter = ',', value_parser = parse_duration)]
    spin: Option<Vec<Duration>>,
    /// Keep all the threads on one CPU
    #[arg(long)]
    one_cpu: bool,
    /// Print JSON instead of a table
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV instead of a table
    #[arg(long)]
    csv: bool,
}

impl Args {
    fn plans(&self) -> Vec<Plan> {
        let mut plan = Plan::new(self.workload);
        plan.algorithms = self.algorithms.clone();
        plan.threads = self.threads.clone();
        plan.time = self.time.unwrap_or(plan.time);
        plan.one_cpu = self.one_cpu;
        plan.sweep([&self.inside, &self.outside, &self.spin].map(Option::as_deref))
    }

    /// Prints the sheet if a format was asked for, and otherwise the table.
    fn print(&self, sheet: export::Sheet, table: String) -> Result<(), Failure> {
        let text = match (self.json, self.csv) {
            (true, _) => sheet.json(),
            (_, true) => sheet.csv(),
            _ => table,
        };
        io::stdout().write_all(text.as_bytes()).map_err(Failure::of_stdout)
    }
}

pub fn run(args: &Args) -> Result<c_int, Failure> {
    if args.list {
        return args.print(export::algorithms(), table::algorithms()).map(|()| 0);
    }
    let plans = args.plans();
    let Report { rows, interrupted, .. } = match measure(&plans) {
        Ok(report) => report,
        Err(Error::Invalid(text)) => {
            message::print(&format!("rlock: {text}\n"));
            return Ok(BAD_COMMAND_LINE);
        }
        Err(error) => return Err(Failure::own(error.to_string())),
    };
    args.print(export::measurements(&rows), table::measurements(&plans, &rows))?;
    if interrupted {
        message::print(&format!("rlock: interrupted; complete runs: {}\n", rows.len()));
    }
    interrupt::reraise();
    match rows.iter().find(|row| row.algorithm.sound && row.lost_updates > 0) {
        Some(row) => {
            let name = row.algorithm.name;
            message::print(&format!("rlock: {name} lost updates, which is a bug in rlock\n"));
            Ok(BROKEN_LOCK)
        }
        None => Ok(0),
    }
}

fn measure(plans: &[Plan]) -> Result<Report<Measurement>, Error> {
    // It draws on standard error, and only if that is a terminal.
    let style = ProgressStyle::with_template("[{bar:30}] {percent:>3}% {wide_msg}");
    let style = style.expect("the template is valid").progress_chars("=> ");
    let bar = ProgressBar::new(BAR_STEPS).with_style(style);
    interrupt::catch(&[libc::SIGINT]);
    let report = rlock_lab::compare_all(plans, |progress| {
        bar.set_message(format!("{}, threads: {}", progress.name, progress.threads));
        bar.set_position((progress.fraction * BAR_STEPS as f64) as u64);
        if interrupt::happened() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    bar.finish_and_clear();
    report
}
