//! The `rlock` command.

// Before a Rust `main`, the runtime ignores SIGPIPE and opens /dev/null on closed standard
// descriptors. `rlock run` must pass on what it was given, so it starts from C's `main`.
#![no_main]

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;

use clap::{CommandFactory, Parser, Subcommand};
use rlock_cli::allocator::EndsWithMessage;
use rlock_cli::message::print_usage;
use rlock_cli::{bench, compare, manual, report, run, status, top};

#[global_allocator]
static ALLOCATOR: EndsWithMessage = EndsWithMessage;

/// Fast locks for Linux, in place of pthread's
#[derive(Parser)]
#[command(name = "rlock", bin_name = "rlock", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run an unmodified program on rlock's locks
    Run(run::Args),
    /// Run a program on glibc's locks and on rlock's, and say which is faster
    Compare(compare::Args),
    /// Say whether rlock or libc serves the locks of a process or a program
    Status(status::Args),
    /// Report on a running process, or show a saved report
    Report(report::Args),
    /// Show a running process's locks as a live table
    Top(top::Args),
    /// Compare lock algorithms on this machine
    Bench(bench::Args),
    /// Write the manual pages and shell completions
    #[command(hide = true)]
    Manual(manual::Args),
}

/// # Safety
/// `argv` must point to `argc` C strings that outlive the call.
#[unsafe(no_mangle)]
unsafe extern "C" fn main(argc: c_int, argv: *const *const c_char) -> c_int {
    let words = (0..argc as usize).map(|index| {
        // SAFETY: the C runtime passes `argc` valid strings, which live as long as the process.
        OsStr::from_bytes(unsafe { CStr::from_ptr(*argv.add(index)) }.to_bytes())
    });
    let outcome = match Cli::try_parse_from(words) {
        Ok(cli) => match cli.command {
            Command::Run(args) => run::run(&args),
            Command::Compare(args) => compare::run(&args),
            Command::Status(args) => status::run(&args),
            Command::Report(args) => report::run(&args),
            Command::Top(args) => top::run(&args),
            Command::Bench(args) => bench::run(&args),
            Command::Manual(args) => manual::run(&args, Cli::command()),
        },
        Err(error) => print_usage(&error),
    };
    outcome.unwrap_or_else(|failure| failure.report())
}
