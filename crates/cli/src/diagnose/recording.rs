//! Makes the file that the program records in.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::{io, process, ptr};

use rlock_analyze::process::{self as tasks, Mapping, Task};
use rlock_record::format::{FILE_NAME, MAGIC, Recording};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap};
use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process};

pub struct Shared {
    pub file: &'static Recording,
    /// Through our own descriptor: the program inherits none, and nothing is left behind.
    pub path: String,
    descriptor: File,
}

impl Shared {
    pub fn create(modes: u64) -> io::Result<Self> {
        const SIZE: usize = size_of::<Recording>();
        if getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < SIZE as u64) {
            return Err(io::Error::other("it is larger than `ulimit -f` allows"));
        }
        let descriptor =
            File::from(memfd_create(FILE_NAME, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        descriptor.set_len(SIZE as u64)?;
        fcntl_add_seals(&descriptor, SealFlags::SHRINK | SealFlags::GROW)?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping that is never removed, of a file that cannot shrink. A `Recording`
        // is all atomics, so any bytes are valid and others may write.
        let file = unsafe {
            &*mmap(ptr::null_mut(), SIZE, access, MapFlags::SHARED, &descriptor, 0)?
                .cast::<Recording>()
        };
        // Keys fall anywhere in these, so nearly every new one would cost the program a fault.
        file.labels.allocate();
        file.row_index.allocate();
        file.spin_index.allocate();
        file.started.set(rlock_core::sys::ticks());
        file.modes.set(modes);
        file.magic.set(MAGIC);
        let path = format!("/proc/{}/fd/{}", process::id(), descriptor.as_raw_fd());
        fs::metadata(&path).map_err(|error| io::Error::other(format!("{path}: {error}")))?;
        Ok(Self { file, path, descriptor })
    }

    pub fn inode(&self) -> Option<u64> {
        self.descriptor.metadata().ok().map(|status| status.ino())
    }

    /// Kills the process of a thread, provided that it has this file mapped: the ids come from
    /// the program, which may be in another namespace.
    pub fn kill_user(&self, (process, thread): (u32, u32)) {
        let is_ours = |it: &Mapping| Some(it.inode) == self.inode() && it.is_recording();
        if process != process::id()
            && (Task { process, thread }).is_alive()
            && tasks::mappings(process).is_ok_and(|all| all.iter().any(is_ours))
            && let Some(pid) = Pid::from_raw(process as i32)
        {
            // It may have gone by itself.
            let _ = kill_process(pid, Signal::KILL);
        }
    }
}
