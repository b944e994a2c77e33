//! Why an experiment could not run.

use std::{fmt, io};

#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The plan is wrong, and nothing ran. The text says what would be right.
    Invalid(String),
    /// The system refused to start a thread, or to keep it on one CPU.
    System(io::Error),
}

impl Error {
    pub(crate) fn unknown<'a>(
        kind: &str,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let known = Vec::from_iter(known).join(", ");
        Self::Invalid(format!("unknown {kind} '{}'; choose from {known}", name.escape_debug()))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invalid(text) => formatter.write_str(text),
            Self::System(error) => write!(formatter, "cannot set up the threads: {error}"),
        }
    }
}

impl std::error::Error for Error {}

/// `Invalid` unless the condition holds.
macro_rules! require {
    ($condition:expr, $($text:tt)+) => {
        if !$condition {
            return Err($crate::Error::Invalid(format!($($text)+)));
        }
    };
}
pub(crate) use require;
