//! A command that runs under a keeper, with its output saved.

use std::fs::File;
use std::io::{self, PipeReader, Read, Seek, SeekFrom};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::ptr;
use std::time::Duration;

use libc::pid_t;

use super::keeper::{self, Outcome};
use crate::message::escape;

/// How much of each stream an error shows.
const TAIL_BYTES: u64 = 2000;

/// Dropping it stops the command, and waits until all of its processes have gone.
pub struct Job {
    /// What messages call it, such as "the client".
    pub name: &'static str,
    keeper: pid_t,
    outcome: PipeReader,
    /// Files, since a reader of pipes would compete with the command for the CPUs.
    pub stdout: File,
    stderr: File,
}

impl Job {
    pub fn start(name: &'static str, mut command: Command) -> io::Result<Self> {
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command.stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        let (keeper, outcome) = keeper::fork(command)?;
        Ok(Self { name, keeper, outcome, stdout, stderr })
    }

    pub fn keeper(&self) -> u32 {
        self.keeper as u32
    }

    /// Becomes readable when the job ends.
    pub fn end(&self) -> BorrowedFd<'_> {
        self.outcome.as_fd()
    }

    /// Stops the command, if it still runs. The inner error says why it never started.
    pub fn finish(&self) -> io::Result<Result<Outcome, String>> {
        self.stop();
        Ok(serde_json::from_reader(&self.outcome)?)
    }

    fn stop(&self) {
        // SAFETY: the keeper has not been waited for, so the id is still its own.
        unsafe { libc::kill(self.keeper, libc::SIGTERM) };
    }

    /// Standard output and error, once the job has finished.
    pub fn output(&self) -> io::Result<[String; 2]> {
        Ok([last_bytes(&self.stdout, u64::MAX)?, last_bytes(&self.stderr, u64::MAX)?])
    }

    /// The end of the output, as lines to add to a message.
    pub fn last_words(&self) -> String {
        let mut words = String::new();
        for (stream, file) in [("output", &self.stdout), ("error", &self.stderr)] {
            let text = last_bytes(file, TAIL_BYTES).unwrap_or_default();
            if !text.trim().is_empty() {
                words += &format!("\nThe end of standard {stream} from {}:", self.name);
                words.extend(text.trim_end().lines().map(|line| format!("\n  {}", escape(line))));
            }
        }
        words
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.stop();
        // SAFETY: our child. The signals that we catch restart the call.
        unsafe { libc::waitpid(self.keeper, ptr::null_mut(), 0) };
    }
}

fn last_bytes(mut file: &File, most: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(most)))?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

/// Such as "ended with status 3".
pub fn how_it_ended(outcome: &Outcome) -> String {
    let status = ExitStatus::from_raw(outcome.status);
    match status.code() {
        Some(code) => format!("ended with status {code}"),
        None => format!("was ended by {}", status.to_string().replacen(':', "", 1)),
    }
}

/// Returns whether one of them can be read, or is closed. A signal ends the wait early.
pub fn wait_for_any(files: &[BorrowedFd], timeout: Duration) -> bool {
    let entry =
        |fd: &BorrowedFd| libc::pollfd { fd: fd.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let mut entries = Vec::from_iter(files.iter().map(entry));
    // SAFETY: the pointer and the length are the vector's.
    unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as _, timeout.as_millis() as _) > 0 }
}
