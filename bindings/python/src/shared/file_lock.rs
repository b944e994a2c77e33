//! The kernel's locks on files, which end with the process that has them.

use std::ffi::c_int;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;

/// Makes a system call again while signals interrupt it.
pub fn retry(mut call: impl FnMut() -> i32) -> io::Result<i32> {
    loop {
        if let result @ 0.. = call() {
            return Ok(result);
        }
        let error = io::Error::last_os_error();
        if error.kind() != ErrorKind::Interrupted {
            return Err(error);
        }
    }
}

pub fn flock(file: &impl AsRawFd, operation: c_int) -> io::Result<()> {
    // SAFETY: takes no pointer.
    retry(|| unsafe { libc::flock(file.as_raw_fd(), operation) }).map(drop)
}

/// One of `fcntl`'s commands on a range of bytes. Returns the range as the kernel left it.
pub fn range_lock(
    file: &impl AsRawFd,
    command: c_int,
    kind: c_int,
    start: i64,
    length: i64,
) -> io::Result<libc::flock> {
    // SAFETY: integers.
    let mut range: libc::flock = unsafe { std::mem::zeroed() };
    (range.l_type, range.l_start, range.l_len) = (kind as _, start, length);
    // SAFETY: the structure that these commands take.
    retry(|| unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut range) })?;
    Ok(range)
}
