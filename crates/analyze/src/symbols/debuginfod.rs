//! Downloads debugging information through `debuginfod-find`, which has the cache and the user's
//! servers and proxies.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{OnceLock, mpsc};
use std::time::{Duration, Instant};
use std::{env, thread};

use rlock_report::model::Loss;

/// What the client gets unless the user has set it. Its own defaults allow three tries of 90 seconds.
const DEFAULTS: [(&str, &str); 2] = [("DEBUGINFOD_TIMEOUT", "5"), ("DEBUGINFOD_RETRY_LIMIT", "0")];
/// A request that takes longer is announced.
const SLOW: Duration = Duration::from_secs(1);
/// A request that fails after this long had no answer, though it may not say so.
const SILENT: Duration = Duration::from_secs(4);

/// Set once a request has had no answer, so that the wait is not repeated for each file.
static GIVEN_UP: OnceLock<()> = OnceLock::new();

/// `Ok(None)` if there is no server or client, or the servers lack the file.
pub(super) fn fetch(build_id: &str) -> Result<Option<PathBuf>, Loss> {
    if env::var_os("DEBUGINFOD_URLS").is_none_or(|urls| urls.is_empty()) {
        return Ok(None);
    }
    if GIVEN_UP.get().is_some() {
        return Err(Loss::NoAnswer);
    }
    let mut client = Command::new("debuginfod-find");
    client.args(["debuginfo", build_id]).stdin(Stdio::null());
    client.envs(DEFAULTS.into_iter().filter(|(name, _)| env::var_os(name).is_none()));
    let (start, (running, ended)) = (Instant::now(), mpsc::channel::<()>());
    let _ = thread::Builder::new().spawn(move || {
        if ended.recv_timeout(SLOW) == Err(mpsc::RecvTimeoutError::Timeout) {
            let _ =
                io::stderr().write_all(b"rlock: waiting for debug symbols from DEBUGINFOD_URLS\n");
        }
    });
    let output = client.output();
    drop(running);
    match output.ok().filter(|output| output.status.success()) {
        Some(output) => Ok(Some(OsStr::from_bytes(output.stdout.trim_ascii_end()).into())),
        None if start.elapsed() >= SILENT => {
            GIVEN_UP.get_or_init(|| ());
            Err(Loss::NoAnswer)
        }
        None => Ok(None),
    }
}
