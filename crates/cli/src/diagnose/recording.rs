//! Makes the file that the program records in.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::{io, process, ptr};

use rlock_analyze::process::{Task, maps_recording};
use rlock_record::format::{CHECK, FILE_NAME, MAGIC, Recording, Room};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap};
use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process};

/// A recording in a memfd, which this process and the program both map.
pub struct SharedRecording {
    pub file: &'static Recording,
    /// The path of our descriptor in /proc. The program opens that, so it inherits no descriptor,
    /// and no file is left behind.
    pub path: String,
    descriptor: File,
}

impl SharedRecording {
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
            let place = mmap(ptr::null_mut(), SIZE, access, MapFlags::SHARED, &descriptor, 0)?;
            // Whoever maps the recording is taken for a process of the program's.
            madvise(place, SIZE, Advice::LinuxDontFork)?;
            &*place.cast::<Recording>()
        };
        // Allocate the hash tables' pages now. Otherwise nearly every new key would cost the
        // program a page fault.
        file.labels.allocate();
        file.row_index.allocate();
        file.spin_index.allocate();
        file.thread_rows.index.allocate();
        file.started.set(rlock_core::sys::ticks());
        file.modes.set(modes);
        if modes == CHECK {
            file.checker.room.set(Room::MayBeFreed as u64);
        }
        file.magic.set(MAGIC);
        let path = format!("/proc/{}/fd/{}", process::id(), descriptor.as_raw_fd());
        fs::metadata(&path).map_err(|error| io::Error::other(format!("{path}: {error}")))?;
        Ok(Self { file, path, descriptor })
    }

    pub fn inode(&self) -> Option<u64> {
        self.descriptor.metadata().ok().map(|status| status.ino())
    }

    /// Whether a process of a check still maps the file, wherever it is and whoever owns it: one of
    /// this image, or any. See [`rlock_record::format::MARKS_USE`].
    pub fn is_mapped(&self, image: Option<u64>) -> bool {
        let (l_start, l_len) = image.map_or((0, 0), |image| (image as _, 1));
        // SAFETY: zeros suit the lock's other fields, and the call fills it in.
        unsafe {
            let mut lock =
                libc::flock { l_type: libc::F_WRLCK as _, l_start, l_len, ..std::mem::zeroed() };
            libc::fcntl(self.descriptor.as_raw_fd(), libc::F_OFD_GETLK, &mut lock);
            lock.l_type == libc::F_RDLCK as libc::c_short
        }
    }

    /// Kills the process of a thread, provided that it has this file mapped: the ids come from
    /// the program, which may be in another namespace.
    pub fn kill_process_of(&self, (process, thread): (u32, u32)) {
        if process != process::id()
            && (Task { process, thread }).is_alive()
            && self.inode().is_some_and(|inode| maps_recording(process, inode))
            && let Some(pid) = Pid::from_raw(process as i32)
        {
            // The process may have ended already.
            let _ = kill_process(pid, Signal::KILL);
        }
    }
}
