//! `rlock run`: replaces this process by a program with the preload library in front.
//! For diagnostics it starts the program as a child instead.

pub(crate) mod contents;
mod environment;
mod format;
mod library;
pub(crate) mod preloadable;
pub(crate) mod privilege;
pub(crate) mod search;
mod subject;

use std::ffi::{CString, OsStr, OsString, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{env, io, ptr};

use crate::diagnose;
use crate::message::{Failure, quote};
use format::Format;
use library::Library;
pub(crate) use subject::Subject;

pub(crate) const SHELL: &str = "/bin/sh";

#[derive(clap::Args)]
#[command(after_help = "\
Environment:
  RLOCK_PRELOAD  The preload library to use, in place of the one installed with rlock

Exit status: the program's own, or 125 if the preload library is unusable, 126 if the
program cannot be run or preloaded, 127 if it is not found, 66 if --check fails.")]
pub struct Args {
    #[command(flatten)]
    diagnostics: diagnose::Options,
    /// The program and its arguments
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Without diagnostics, returns only if the program did not start.
pub fn run(args: &Args) -> Result<c_int, Failure> {
    let words: Vec<&OsStr> = args.command.iter().map(OsString::as_os_str).collect();
    let program = search::find(words[0])?;
    let library = Library::find()?;
    let variables = environment::preloading(&library.path)?;
    let check = |file: &Path| check(&program, file, &library);
    let is_diagnosed = args.diagnostics.any();
    // A static program needs nothing preloaded if it has rlock inside, though its children may.
    match check(&program) {
        Err(_) if is_diagnosed && preloadable::is_static_with_rlock(&program) => {}
        verdict => verdict?,
    }

    let start = || {
        for (name, value) in &variables {
            // SAFETY: this process has one thread.
            unsafe { env::set_var(name, value) };
        }
        let mut error = exec(&program, &words);
        // As in a shell, a text file with no `#!` line is a shell script.
        if error.raw_os_error() == Some(libc::ENOEXEC)
            && matches!(Format::read(&program), Ok(Format::Text))
        {
            if let Err(failure) = check(Path::new(SHELL)) {
                return failure;
            }
            let shell = [SHELL.as_ref(), "--".as_ref(), program.as_os_str()];
            error = exec(Path::new(SHELL), &[&shell, &words[1..]].concat());
        }
        Failure::cannot_run(format!("cannot run {}: {error}", quote(&program)))
    };
    if is_diagnosed {
        let has_another_release = contents::has_another_release(&contents::static_data(&program));
        diagnose::run(&args.diagnostics, &program, &words, has_another_release, start)
    } else {
        Err(start())
    }
}

/// Refuses `program` unless `file`, which is the program or its shell, can be preloaded.
fn check(program: &Path, file: &Path, library: &Library) -> Result<(), Failure> {
    preloadable::check(file, library.target).map_err(|cause| {
        Failure::cannot_run(format!("cannot run {} on rlock: {cause}", quote(program)))
    })
}

/// `execv`. The standard library's `Command::exec` would reset SIGPIPE.
pub fn exec(file: &Path, words: &[&OsStr]) -> io::Error {
    let c_string = |word: &OsStr| CString::new(word.as_bytes()).expect("came from a C string");
    let file = c_string(file.as_os_str());
    let words: Vec<_> = words.iter().map(|word| c_string(word)).collect();
    let argv: Vec<_> = words.iter().map(|word| word.as_ptr()).chain([ptr::null()]).collect();
    // SAFETY: `file` and `words` are C strings that outlive the call, and `argv` ends in null.
    unsafe { libc::execv(file.as_ptr(), argv.as_ptr()) };
    io::Error::last_os_error()
}
