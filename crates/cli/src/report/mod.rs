//! Reports: their format, the ways to show them, and `rlock report`.

mod flame;
pub mod model;
pub mod output;
pub mod places;
mod read;
pub mod text;

use std::ffi::c_int;
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use crate::message::{Failure, quote};
use output::Outputs;

#[derive(clap::Args)]
pub struct Args {
    /// The saved report
    file: PathBuf,
    /// Show every lock and finding, with whole stacks
    #[arg(long)]
    all: bool,
    /// Also draw the profile as a flame graph
    #[arg(long, value_name = "FILE.svg")]
    flamegraph: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<c_int, Failure> {
    let name = quote(&args.file);
    let report = read::read(&args.file)
        .map_err(|cause| Failure::own(format!("cannot read {name}: {cause}")))?;
    if args.flamegraph.is_some() && report.profile.is_none() {
        return Err(Failure::own(format!("{name} has no profile to draw: run with --profile")));
    }
    Outputs::open(None, args.flamegraph.as_deref(), &args.file)?.write(&report)?;
    let mut out = io::stdout();
    match out.write_all(text::render(&report, args.all).as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::own(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(0),
    }
}
