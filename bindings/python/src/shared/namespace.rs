//! Keeps the users of one lock in one pid namespace.
//!
//! A robust mutex names its holder by thread id, and two namespaces use the same ids. When a waiter
//! dies, the kernel would free the lock of its namesake in the other.
//!
//! So each mapping carries a read lock on one byte of the file's range, at the offset that is its
//! namespace's number, and a process that finds another offset locked is refused. The kernel drops
//! such a lock with the mapping, so a restarted container can use what its predecessor left. The
//! file's contents play no part.

use std::ffi::c_int;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::file_lock::{range_lock, retry};

/// Held for writing by the one process that is being admitted. No namespace has this number.
const ADMISSION: i64 = 0;
/// The length of a range that has no end.
const ENDLESS: i64 = 0;

/// How many forks into another namespace lie behind this process.
/// Relaxed throughout: it changes only while there is one thread.
static MOVES: AtomicU32 = AtomicU32::new(0);

/// Fails with `EBUSY` if the file is in use in another namespace.
pub fn admit(file: &File) -> io::Result<()> {
    let ours = number()?;
    range_lock(file, libc::F_OFD_SETLKW, libc::F_WRLCK, ADMISSION, 1)?;
    let outcome = join(file, ours);
    // Closing the file would not do: the child of a `fork` may have it open too.
    range_lock(file, libc::F_OFD_SETLK, libc::F_UNLCK, ADMISSION, 1)?;
    outcome
}

fn join(file: &File, ours: i64) -> io::Result<()> {
    let user = range_lock(file, libc::F_OFD_GETLK, libc::F_WRLCK, ADMISSION + 1, ENDLESS)?;
    if c_int::from(user.l_type) != libc::F_UNLCK && user.l_start != ours {
        let message = "the lock is in use in another pid namespace, such as another container";
        return Err(io::Error::new(ErrorKind::ResourceBusy, message));
    }
    range_lock(file, libc::F_OFD_SETLK, libc::F_RDLCK, ours, 1).map(drop)
}

/// The inode of this process's pid namespace.
fn number() -> io::Result<i64> {
    let status = fs::metadata("/proc/self/ns/pid").or_else(|_| open_without_proc()?.metadata());
    let unknown = |_| io::Error::other("a shared lock needs /proc, to tell its pid namespace");
    Ok(status.map_err(unknown)?.ino().cast_signed())
}

/// Needs Linux 6.11.
fn open_without_proc() -> io::Result<File> {
    // SAFETY: each call returns a new descriptor or fails, and neither takes a pointer.
    unsafe {
        let process = retry(|| libc::syscall(libc::SYS_pidfd_open, libc::getpid(), 0) as c_int)?;
        let process = File::from_raw_fd(process);
        let space = retry(|| libc::ioctl(process.as_raw_fd(), libc::PIDFD_GET_PID_NAMESPACE, 0))?;
        Ok(File::from_raw_fd(space))
    }
}

/// The namespace in which an object was made, as far as this process's ancestry goes.
pub struct Origin(u32);

impl Default for Origin {
    fn default() -> Self {
        Self(MOVES.load(Relaxed))
    }
}

impl Origin {
    /// Whether a `fork` has since carried the object into another namespace.
    #[inline]
    pub fn is_left(&self) -> bool {
        self.0 != MOVES.load(Relaxed)
    }
}

/// For the child of a `fork`.
pub fn note_fork() {
    // SAFETY: no preconditions. A parent in another namespace has no id in this one.
    if unsafe { libc::getppid() } == 0 {
        MOVES.fetch_add(1, Relaxed);
    }
}
