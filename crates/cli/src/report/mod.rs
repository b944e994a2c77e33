//! `rlock report`.

pub mod output;

use std::ffi::c_int;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rlock_report::model::Report;
use rlock_report::output::text;

use crate::interrupt;
use crate::live::{self, Observer};
use crate::message::{self, Failure, quote};
use output::{Outputs, Paths};

/// Without `--seconds`, for a process that has recorded nothing.
const USUAL_WINDOW: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// The saved report
    #[arg(required_unless_present = "pid", conflicts_with_all = ["pid", "seconds", "trace"])]
    file: Option<PathBuf>,
    /// Report on a running process instead: all that it has recorded, or else the next second
    #[arg(long, value_name = "PID")]
    pid: Option<u32>,
    /// Cover only the next N seconds
    #[arg(long, value_name = "N", value_parser = live::seconds)]
    seconds: Option<Duration>,
    /// Show every lock and finding, with whole stacks
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    paths: Paths,
}

pub fn run(args: &Args) -> Result<c_int, Failure> {
    let (report, outputs) = match (&args.file, args.pid) {
        (Some(file), _) => saved(args, file)?,
        (None, pid) => running(args, pid.expect("clap requires one of the two"))?,
    };
    let saved = outputs.write(&report);
    let mut out = io::stdout();
    match out.write_all(text::render(&report, args.all).as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            return Err(Failure::of_stdout(error));
        }
        _ => saved?,
    }
    interrupt::reraise();
    Ok(0)
}

fn saved(args: &Args, file: &Path) -> Result<(Report, Outputs), Failure> {
    let name = quote(file);
    let report = rlock_report::model::read(file)
        .map_err(|cause| Failure::own(format!("cannot read {name}: {cause}")))?;
    if args.paths.need_profile() && report.profile.is_none() {
        return Err(Failure::own(format!("{name} has no profile to draw: run with --profile")));
    }
    Ok((report, Outputs::open(&args.paths, file)?))
}

fn running(args: &Args, pid: u32) -> Result<(Report, Outputs), Failure> {
    let mut observer = Observer::attach(pid, args.paths.need_profile())?;
    let with_timeline = args.paths.need_timeline();
    if with_timeline {
        observer.needs_timeline()?;
    }
    let outputs = Outputs::open(&args.paths, format!("/proc/{pid}/exe").as_ref())?;
    let Some(length) = args.seconds.or((!observer.has_history()).then_some(USUAL_WINDOW)) else {
        return Ok((observer.report_so_far(with_timeline)?, outputs));
    };
    interrupt::catch(&[libc::SIGINT]);
    observer.start()?;
    observer.poll_for(length, |time| {
        std::thread::sleep(time);
        true
    })?;
    let report = observer.end_window(with_timeline);
    if observer.has_ended() {
        message::print("rlock: the program ended early; its threads are shown as last seen\n");
    }
    Ok((report, outputs))
}
