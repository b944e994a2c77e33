//! The memory that a block or a pytest session records in. A check's is a file that the processes
//! which it starts can map too.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::Path;
use std::ptr;

use rlock_record::format::{MAGIC, Recording, THREADS, Word};

const LINK: &str = "/memfd:rlock-check (deleted)";
const SIZE: usize = size_of::<Contents>();

#[repr(C)]
pub struct Contents {
    /// Set once nobody reads the recording.
    pub is_over: Word,
    /// By thread id: the start of a wait that can never end, which the thread is to give up.
    hung: [Word; THREADS],
    /// Last, since `sitecustomize.py` writes at the end of the file.
    pub recording: Recording,
}

impl Contents {
    pub fn hung_wait(&self, thread: u32) -> &Word {
        &self.hung[thread as usize % THREADS]
    }
}

/// It takes room only where it is used.
pub struct Memory {
    /// Valid only for as long as this `Memory` is.
    pub contents: &'static Contents,
    /// Keeps `path` valid. Only the process that made a shared one has it.
    pub file: Option<File>,
    /// Where other processes can open a shared one: its maker's descriptor, in /proc.
    pub path: Option<String>,
}

fn map(flags: i32, descriptor: i32) -> io::Result<&'static Contents> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: a new mapping. `Contents` is all atomics, so any bytes are valid and others may write.
    unsafe {
        let address = libc::mmap(ptr::null_mut(), SIZE, access, flags, descriptor, 0);
        if address == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // Its tables are sparse, so huge pages would take all of it.
        libc::madvise(address, SIZE, libc::MADV_NOHUGEPAGE);
        Ok(&*address.cast())
    }
}

impl Memory {
    pub fn private() -> io::Result<Self> {
        let contents = map(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, -1)?;
        Ok(Self { contents, file: None, path: None })
    }

    pub fn shared() -> io::Result<Self> {
        // SAFETY: a C string, and a new descriptor that nothing else owns.
        let file = match unsafe { libc::memfd_create(c"rlock-check".as_ptr(), libc::MFD_CLOEXEC) } {
            -1 => return Err(io::Error::last_os_error()),
            // SAFETY: as above.
            descriptor => unsafe { File::from_raw_fd(descriptor) },
        };
        file.set_len(SIZE as u64)?;
        let contents = map(libc::MAP_SHARED, file.as_raw_fd())?;
        contents.recording.magic.set(MAGIC);
        let path = format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd());
        Ok(Self { contents, file: Some(file), path: Some(path) })
    }

    /// Maps what [`Self::path`] named in another process. `None` if that check is over.
    pub fn open(path: &str) -> io::Result<Option<Self>> {
        if !fs::read_link(path).is_ok_and(|link| link == Path::new(LINK)) {
            return Ok(None);
        }
        let Ok(file) = File::options().read(true).write(true).open(path) else { return Ok(None) };
        let another_release = || io::Error::other("another release of rlock made the recording");
        if file.metadata()?.len() != SIZE as u64 {
            return Err(another_release());
        }
        let contents = map(libc::MAP_SHARED, file.as_raw_fd())?;
        let memory = Self { contents, file: None, path: Some(path.into()) };
        let is_ours = memory.contents.recording.magic.get() == MAGIC;
        is_ours.then_some(Some(memory)).ok_or_else(another_release)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: our mapping. All that refers to it is in the same session, and is dropped first.
        unsafe { libc::munmap(ptr::from_ref(self.contents).cast_mut().cast(), SIZE) };
    }
}
