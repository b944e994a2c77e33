//! A file to write to. It is replaced whole or not at all, by a rename.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Who may read a file.
#[derive(Clone, Copy, PartialEq)]
pub enum Readers {
    /// Only the owner. A saved report contains the program's arguments.
    Owner,
    /// Those who could read the old file, or whom the umask allows.
    Usual,
}

pub enum Output {
    /// A regular file, by a path with no link in it.
    Replaced(PathBuf, Readers),
    /// A pipe, a device, or a descriptor that the caller opened.
    Stream(File),
}

/// The device and inode of a regular file.
fn identity(status: io::Result<Metadata>) -> Option<(u64, u64)> {
    status.ok().filter(Metadata::is_file).map(|status| (status.dev(), status.ino()))
}

/// Standard output or error, if it goes to this file.
fn standard_stream(path: &Path) -> Option<File> {
    let wanted = identity(fs::metadata(path))?;
    let (output, error) = (io::stdout(), io::stderr());
    let streams = [output.as_fd(), error.as_fd()].map(|stream| stream.try_clone_to_owned());
    streams.into_iter().flatten().map(File::from).find(|it| identity(it.metadata()) == Some(wanted))
}

/// Whether the path is like `/dev/fd/3`.
fn is_descriptor(path: &Path) -> bool {
    let folder = path.parent().and_then(|folder| fs::canonicalize(folder).ok());
    folder.is_some_and(|folder| folder.starts_with("/proc"))
}

/// An empty file beside `path`, which is removed when it is dropped.
fn draft(path: &Path, readers: Readers) -> io::Result<NamedTempFile> {
    let old = fs::metadata(path).ok().filter(|_| readers == Readers::Usual);
    let mode = if readers == Readers::Usual && old.is_none() { 0o666 } else { 0o600 };
    let draft = tempfile::Builder::new()
        .prefix(".rlock-")
        .permissions(Permissions::from_mode(mode))
        .tempfile_in(path.parent().unwrap_or(path))?;
    if let Some(old) = old {
        // These may fail: only root can change the owner, and only a member can set the group.
        let _ = fchown(&draft, None, Some(old.gid()));
        let _ = fchown(&draft, Some(old.uid()), None);
        draft.as_file().set_permissions(Permissions::from_mode(old.mode() & 0o777))?;
    }
    Ok(draft)
}

impl Output {
    /// Fails if the file cannot be written, and changes nothing.
    pub fn open(path: &Path, readers: Readers) -> io::Result<Self> {
        if let Some(file) = standard_stream(path) {
            return Ok(Self::Stream(file));
        }
        // Open the file for real, so that the kernel checks its permissions and any symbolic link.
        let is_new = !path.try_exists()?;
        let file = File::options().append(true).create(true).mode(0o600).open(path)?;
        let status = file.metadata()?;
        if !status.is_file() || is_descriptor(path) {
            return Ok(Self::Stream(file));
        }
        let path = fs::canonicalize(path)?;
        if is_new && status.len() == 0 {
            fs::remove_file(&path)?;
        }
        draft(&path, readers)?;
        Ok(Self::Replaced(path, readers))
    }

    pub fn write(self, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
        let fill = |file: &File| {
            let mut out = BufWriter::new(file);
            fill(&mut out)?;
            out.flush()
        };
        match self {
            Self::Stream(file) => fill(&file),
            Self::Replaced(path, readers) => {
                let draft = draft(&path, readers)?;
                fill(draft.as_file())?;
                // Some file systems report a full disk only on a sync.
                draft.as_file().sync_all()?;
                Ok(draft.persist(path).map(drop)?)
            }
        }
    }
}
