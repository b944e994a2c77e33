//! Finds the file that a program's name stands for, as `execvp` does.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use rustix::fs::{Access, AtFlags, CWD, accessat};

use crate::message::{Failure, quote};

/// What glibc searches when PATH is not set.
const DEFAULT_PATH: &str = "/bin:/usr/bin";

/// Takes a name with a slash as it is, and looks for any other in PATH.
pub fn find(name: &OsStr) -> Result<PathBuf, Failure> {
    let not_found = || Failure::not_found(format!("{}: program not found", quote(name)));
    let refused = |file: &Path, error: io::Error| {
        Failure::cannot_run(format!("{} is not executable: {error}", quote(file)))
    };

    if name.as_bytes().contains(&b'/') {
        let file = Path::new(name);
        return match executable(file) {
            Ok(()) => Ok(file.into()),
            Err(error) => Err(match error.kind() {
                ErrorKind::NotFound | ErrorKind::NotADirectory => not_found(),
                _ => refused(file, error),
            }),
        };
    }

    let mut first_refusal = None;
    for folder in env::split_paths(&env::var_os("PATH").unwrap_or(DEFAULT_PATH.into())) {
        // An empty entry means the working directory.
        let file = if folder.as_os_str().is_empty() { ".".into() } else { folder }.join(name);
        match executable(&file) {
            Ok(()) => return Ok(file),
            Err(error) if first_refusal.is_none() && file.is_file() => {
                first_refusal = Some(refused(&file, error));
            }
            Err(_) => {}
        }
    }
    Err(first_refusal.unwrap_or_else(not_found))
}

/// Succeeds for a regular file that this process may execute.
pub fn executable(file: &Path) -> io::Result<()> {
    if !fs::metadata(file)?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    Ok(accessat(CWD, file, Access::EXEC_OK, AtFlags::EACCESS)?)
}
