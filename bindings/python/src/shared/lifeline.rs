//! Shows other processes that this one still holds a lock whose acquiring thread has ended.
//!
//! The *lifeline* is a read lock on one byte of the shared objects' folder, at an offset taken from the
//! lock's token. Any user can test for it, and the kernel drops it when the process ends or execs.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::IntoRawFd;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use super::file_lock::range_lock;
use super::names::FOLDER;

/// The open folder, or -1. Relaxed throughout: the callers of [`set`], [`clear`] and [`close`] take
/// turns under a lock.
static DESCRIPTOR: AtomicI32 = AtomicI32::new(-1);

fn offset(token: u64) -> i64 {
    (token >> 2).cast_signed()
}

pub fn set(token: u64) -> io::Result<()> {
    if DESCRIPTOR.load(Relaxed) < 0 {
        DESCRIPTOR.store(File::open(FOLDER)?.into_raw_fd(), Relaxed);
    }
    range_lock(&DESCRIPTOR.load(Relaxed), libc::F_OFD_SETLK, libc::F_RDLCK, offset(token), 1)
        .map(drop)
}

pub fn clear(token: u64) {
    // It fails only if `set` did.
    _ = range_lock(&DESCRIPTOR.load(Relaxed), libc::F_OFD_SETLK, libc::F_UNLCK, offset(token), 1);
}

/// For a process that has no lifeline left, and for the child of a `fork`, which must not keep its
/// parent's alive.
pub fn close() {
    if let descriptor @ 0.. = DESCRIPTOR.swap(-1, Relaxed) {
        // SAFETY: our own descriptor.
        unsafe { libc::close(descriptor) };
    }
}

/// False if that cannot be told.
pub fn is_gone(token: u64) -> bool {
    let test = |folder| range_lock(&folder, libc::F_OFD_GETLK, libc::F_WRLCK, offset(token), 1);
    File::open(FOLDER).and_then(test).is_ok_and(|found| c_int::from(found.l_type) == libc::F_UNLCK)
}
