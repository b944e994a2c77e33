//! `python -m rlock`. The options, the observer and the reports are the `rlock` command's own.

use std::ffi::{OsStr, OsString, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use clap::{Parser, Subcommand};
use pyo3::prelude::*;
use rlock_cli::message::{Failure, print_usage, quote};
use rlock_cli::{diagnose, report, run};

/// Python's own status for a bad argument or a missing script.
const BAD_USAGE: c_int = 2;

/// Profile and check a Python program's locks
#[derive(Parser)]
#[command(name = "rlock", bin_name = "python -m rlock", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run an unmodified program with rlock's Lock and RLock in threading's place
    Run(Run),
    /// Show a report that `run --json` saved
    Report(report::Args),
}

#[derive(clap::Args)]
#[command(
    override_usage = "python -m rlock run [OPTIONS] (SCRIPT | -m MODULE | -c CODE) [ARGUMENTS]...",
    after_help = "Exit status: the program's own, or 66 if --check finds an error, or 2 if the \
                  program\ncannot be started."
)]
struct Run {
    #[command(flatten)]
    diagnostics: diagnose::Options,
    /// The program and its arguments, as `python` takes them
    #[arg(value_name = "SCRIPT", required = true)]
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    program: Vec<OsString>,
}

/// The script, if the program is one.
fn script_in(program: &[OsString]) -> Result<Option<&Path>, Failure> {
    let first = &program[0];
    match first.as_bytes() {
        b"-m" | b"-c" if program.len() == 1 => {
            Err(Failure::own(format!("{} needs an argument", quote(first))))
        }
        [b'-'] | [b'-', b'm' | b'c', ..] => Ok(None),
        [b'-', ..] => Err(Failure::own(format!(
            "unknown option {}: see --help. Python's own options go before `-m rlock`",
            quote(first)
        ))),
        // A path may also lead into a zip file, which Python will open.
        _ => match fs::metadata(first) {
            Err(error) if error.kind() != std::io::ErrorKind::NotADirectory => {
                Err(Failure::own(format!("cannot open {}: {error}", quote(first))))
            }
            _ => Ok(Some(Path::new(first))),
        },
    }
}

fn run_program(args: &Run, interpreter: &[OsString], start_up: PathBuf) -> Result<c_int, Failure> {
    let script = script_in(&args.program)?;
    let words = Vec::from_iter(interpreter.iter().chain(&args.program).map(OsString::as_os_str));
    let python = Path::new(words.first().copied().unwrap_or(OsStr::new("")));
    let others = env::var_os("PYTHONPATH").filter(|path| !path.is_empty());
    let path =
        env::join_paths([start_up].into_iter().chain(others.iter().flat_map(env::split_paths)))
            .map_err(|_| {
                Failure::own("rlock is installed in a folder with ':' in its path".into())
            })?;
    let start = || {
        // SAFETY: this process has one thread.
        unsafe { env::set_var("PYTHONPATH", &path) };
        let error = run::exec(python, &words);
        Failure::cannot_run(format!("cannot run {}: {error}", quote(python)))
    };
    if args.diagnostics.any() {
        diagnose::run(&args.diagnostics, script.unwrap_or(python), &words, false, start)
    } else {
        Err(start())
    }
}

/// Run `python -m rlock ARGUMENTS`, and return its status. The process must have one thread.
///
/// `start_up` is the folder of the module that patches each interpreter as it starts.
#[pyfunction]
fn command(arguments: Vec<OsString>, interpreter: Vec<OsString>, start_up: PathBuf) -> c_int {
    let outcome = match Cli::try_parse_from(["rlock".into()].into_iter().chain(arguments)) {
        Ok(Cli { command: Command::Run(args) }) => run_program(&args, &interpreter, start_up),
        Ok(Cli { command: Command::Report(args) }) => report::run(&args),
        Err(error) => print_usage(&error),
    };
    outcome.unwrap_or_else(|failure| {
        failure.report();
        BAD_USAGE
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(command, module)?)
}
