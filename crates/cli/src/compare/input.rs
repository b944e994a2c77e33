//! Gives every run the same standard input.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::process::Stdio;
use std::time::Duration;

use super::job::wait_for_any;
use crate::message::{self, Failure};

/// CI and ssh leave a pipe open on which nothing ever comes.
const FIRST_BYTE_TIMEOUT: Duration = Duration::from_secs(2);
/// A pipe may never end, and must not fill the disk.
const MAX_PIPED_BYTES: u64 = 1 << 30;

/// A file, and the offset at which each run starts to read it.
pub struct Input(Option<(File, u64)>);

impl Input {
    pub fn take() -> Result<Self, Failure> {
        Self::open().map_err(|error| Failure::own(format!("cannot keep standard input: {error}")))
    }

    fn open() -> io::Result<Self> {
        let mut source = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let kind = source.metadata()?.file_type();
        if kind.is_file() {
            let start = source.stream_position()?;
            return Ok(Self(Some((source, start))));
        }
        if !kind.is_fifo() && !kind.is_socket() {
            return Ok(Self(None));
        }
        if !wait_for_any(&[source.as_fd()], FIRST_BYTE_TIMEOUT) {
            message::print(
                "rlock: warning: standard input is silent, so the runs get no input; \
                 give them a file with `<`\n",
            );
            return Ok(Self(None));
        }
        // A pipe can be read only once.
        let mut copy = tempfile::tempfile()?;
        if io::copy(&mut source.take(MAX_PIPED_BYTES + 1), &mut copy)? > MAX_PIPED_BYTES {
            return Err(io::Error::other("the pipe holds over 1 GiB; give a file with `<`"));
        }
        Ok(Self(Some((copy, 0))))
    }

    pub fn rewound(&self) -> io::Result<Stdio> {
        self.0.as_ref().map_or(Ok(Stdio::null()), |(file, start)| read_from(file, *start))
    }
}

/// The file as a command's input. The two share one offset.
pub fn read_from(mut file: &File, offset: u64) -> io::Result<Stdio> {
    file.seek(SeekFrom::Start(offset))?;
    Ok(file.try_clone()?.into())
}
