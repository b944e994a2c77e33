//! Failures, their exit statuses, and text that is safe to show on a terminal.

use std::ffi::{OsStr, c_int};
use std::io::{self, Write};

pub use rlock_report::escape;

/// The status when rlock itself cannot work.
pub const OWN_FAILURE: c_int = 125;

/// Why the command stops. The statuses are those of `env` and `timeout`.
pub struct Failure {
    status: c_int,
    text: String,
}

impl Failure {
    /// rlock itself cannot work.
    pub fn own(text: String) -> Self {
        Self { status: OWN_FAILURE, text }
    }

    pub fn of_stdout(error: io::Error) -> Self {
        Self::own(format!("cannot write to standard output: {error}"))
    }

    /// A run that was to be measured went wrong.
    pub fn of_run(text: String) -> Self {
        Self { status: 1, text }
    }

    /// The program exists, but cannot run on rlock.
    pub fn cannot_run(text: String) -> Self {
        Self { status: 126, text }
    }

    /// The program does not exist.
    pub fn not_found(text: String) -> Self {
        Self { status: 127, text }
    }

    /// Prints the message and returns the exit status.
    pub fn report(&self) -> c_int {
        print(&format!("rlock: {}\n", self.text));
        self.status
    }
}

/// Writes to standard error.
pub fn print(text: &str) {
    // There is nowhere left to report a failed write.
    let _ = io::stderr().write_all(text.as_bytes());
}

/// A name from outside, escaped and in quotes.
pub fn quote(name: impl AsRef<OsStr>) -> String {
    format!("'{}'", escape(name))
}

/// Prints clap's help, version or complaint, and returns its exit status.
pub fn print_usage(error: &clap::Error) -> Result<c_int, Failure> {
    // clap quotes the offending argument as it came.
    let text: String = (error.render().to_string().split_terminator('\n'))
        .map(|line| escape(line) + "\n")
        .collect();
    if error.use_stderr() {
        print(&text);
    } else {
        io::stdout().write_all(text.as_bytes()).map_err(Failure::of_stdout)?;
    }
    Ok(error.exit_code())
}
