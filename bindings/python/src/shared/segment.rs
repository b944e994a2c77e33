//! One shared object in one file under `/dev/shm`.
//!
//! A file is filled in before it gets its name, so nobody sees half of one, even after a crash.
//!
//! Each mapping carries a shared `flock`, which the kernel drops with the mapping. An unnamed file
//! that can be locked exclusively therefore has no user left, and is removed: by its last user, or
//! after a crash by the next process that makes an unnamed object.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::file_lock::flock;
use super::names::{self, FOLDER, unnamed_prefix, user};

const MAGIC: [u8; 8] = *b"rlockshm";
/// Raise it with any change after which an earlier [`Header`] or [`Content`] would be misread.
const VERSION: u32 = 1;

/// What a segment can hold.
///
/// # Safety
/// It must be `repr(C)`, valid as any bytes, and usable by several processes at once.
pub unsafe trait Content: Sync {
    /// Tells the kinds of object apart.
    const KIND: u32;

    /// Fails if this process may not use the object in `file`, which it has just mapped.
    fn admit(_file: &File) -> io::Result<()> {
        Ok(())
    }

    /// Whether something in this process still points into this mapping.
    fn is_referenced(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    kind: u32,
    /// Random. It tells this object from another that had or will have its name.
    token: u64,
}

#[repr(C)]
struct Layout<T> {
    header: Header,
    content: T,
}

fn options() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options
}

fn remove_if_unused(path: &Path) -> io::Result<()> {
    let file = options().open(path)?;
    flock(&file, libc::LOCK_EX | libc::LOCK_NB)?;
    fs::remove_file(path)
}

fn sweep_once() {
    static SWEPT: AtomicBool = AtomicBool::new(false);
    // Relaxed: guards nothing.
    if SWEPT.swap(true, Relaxed) {
        return;
    }
    let prefix = unnamed_prefix();
    for entry in fs::read_dir(FOLDER).into_iter().flatten().flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()) {
            let _ = remove_if_unused(&entry.path());
        }
    }
}

fn random() -> io::Result<u64> {
    let mut bytes = [0; 8];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(u64::from_ne_bytes(bytes))
}

pub struct Segment<T: Content> {
    memory: NonNull<Layout<T>>,
    name: Option<String>,
}

// SAFETY: the header never changes, and the content is `Sync`.
unsafe impl<T: Content> Send for Segment<T> {}
// SAFETY: as above.
unsafe impl<T: Content> Sync for Segment<T> {}

impl<T: Content> Segment<T> {
    const SIZE: usize = size_of::<Layout<T>>();

    /// Opens `name`, or creates it from zero bytes with `fill`. Without a name it always creates.
    pub fn open(name: Option<&str>, fill: impl Fn(&T) -> io::Result<()>) -> io::Result<Self> {
        let Some(text) = name else {
            sweep_once();
            return Self::create(None, &fill);
        };
        names::reserve(text)?;
        let path = names::path(name, 0)?;
        loop {
            match Self::existing(&path, name) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                outcome => return outcome,
            }
            match Self::create(name, &fill) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                outcome => return outcome,
            }
        }
    }

    /// Opens the very object that had this name and [`Self::token`].
    pub fn reopen(name: Option<&str>, token: u64) -> io::Result<Self> {
        let path = names::path(name, token)?;
        let segment = Self::existing(&path, name)?;
        if segment.token() != token {
            return Err(io::Error::from_raw_os_error(libc::ENOENT));
        }
        Ok(segment)
    }

    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    #[inline]
    pub fn token(&self) -> u64 {
        self.layout().header.token
    }

    #[inline]
    fn layout(&self) -> &Layout<T> {
        // SAFETY: mapped until the drop, and valid as any bytes.
        unsafe { self.memory.as_ref() }
    }

    fn map(file: &File, name: Option<&str>) -> io::Result<Self> {
        flock(file, libc::LOCK_SH)?;
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: a new mapping, at an address of the kernel's choice.
        let memory = unsafe {
            libc::mmap(std::ptr::null_mut(), Self::SIZE, access, libc::MAP_SHARED, fd, 0)
        };
        match NonNull::new(memory).filter(|_| memory != libc::MAP_FAILED) {
            Some(memory) => Ok(Self { memory: memory.cast(), name: name.map(String::from) }),
            None => Err(io::Error::last_os_error()),
        }
    }

    fn create(name: Option<&str>, fill: impl Fn(&T) -> io::Result<()>) -> io::Result<Self> {
        let header = Header { magic: MAGIC, version: VERSION, kind: T::KIND, token: random()? };
        let mut file = options().custom_flags(libc::O_TMPFILE).open(FOLDER)?;
        // Whatever the umask.
        file.set_permissions(Permissions::from_mode(0o600))?;
        // Written out, so that a full folder is an error here and not a SIGBUS later.
        file.write_all(&vec![0; Self::SIZE])?;
        let segment = Self::map(&file, name)?;
        // SAFETY: nobody else can reach the file yet.
        unsafe { (*segment.memory.as_ptr()).header = header };
        fill(&segment)?;
        T::admit(&file)?;
        link(&file, &names::path(name, header.token)?)?;
        Ok(segment)
    }

    /// Fails with [`ErrorKind::InvalidData`] for a file that holds something else.
    fn existing(path: &Path, name: Option<&str>) -> io::Result<Self> {
        let file = options().open(path)?;
        let status = file.metadata()?;
        if status.uid() != user() || status.mode() & 0o077 != 0 {
            let message = format!("{} is not private to this user", path.display());
            return Err(io::Error::new(ErrorKind::PermissionDenied, message));
        }
        let unusable = |why: &str| {
            let message = format!("{} {why}; rlock.shared.unlink() removes a name", path.display());
            Err(io::Error::new(ErrorKind::InvalidData, message))
        };
        if !status.is_file() || status.len() < size_of::<Header>() as u64 {
            return unusable("is not an rlock object");
        }
        // The first page is backed however short the file is, and the layout fits in it.
        let segment = Self::map(&file, name)?;
        let Header { magic, version, kind, .. } = segment.layout().header;
        if magic != MAGIC {
            unusable("is not an rlock object")
        } else if version != VERSION {
            unusable(&format!("has layout version {version}, and this rlock reads {VERSION}"))
        } else if kind != T::KIND || status.len() != Self::SIZE as u64 {
            unusable("holds another kind of object")
        } else {
            T::admit(&file).map(|()| segment)
        }
    }
}

/// Names a file that has no name yet. Fails if the name is taken.
fn link(file: &File, path: &Path) -> io::Result<()> {
    let from = std::ffi::CString::new(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    let to = std::ffi::CString::new(path.as_os_str().as_encoded_bytes())?;
    let (here, follow) = (libc::AT_FDCWD, libc::AT_SYMLINK_FOLLOW);
    // SAFETY: two C strings.
    match unsafe { libc::linkat(here, from.as_ptr(), here, to.as_ptr(), follow) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

impl<T: Content> std::ops::Deref for Segment<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.layout().content
    }
}

impl<T: Content> Drop for Segment<T> {
    fn drop(&mut self) {
        if self.is_referenced() {
            return;
        }
        let token = self.token();
        // SAFETY: our own mapping, which nothing points into.
        unsafe { libc::munmap(self.memory.as_ptr().cast(), Self::SIZE) };
        if self.name.is_none() {
            let _ = names::path(None, token).and_then(|path| remove_if_unused(&path));
        }
    }
}
