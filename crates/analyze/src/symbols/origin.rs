//! Finds the file that a process loaded a module from.
//!
//! A path is only a hint: the file may have been replaced since, and the process may have its own
//! root or mounts. So several places are tried, and a file is used only if it is proved the same.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use object::{Object, ObjectSegment};
use rlock_record::format::shape;
use rlock_report::model::Loss;

use super::elf::ElfFile;
use crate::process::{self, Mapping, Task};

/// What is known of a module's file.
pub(super) struct Origin {
    /// Absolute, unless the module has no file, as the vDSO has not. Empty if it is unknown.
    pub path: PathBuf,
    /// A process that loaded it.
    process: u32,
    /// What that process has at the module's address, if it is still running.
    mapped: Option<Mapped>,
    /// `None` for a module that is known only from `mapped`.
    noted: Option<Noted>,
}

struct Mapped {
    path: PathBuf,
    /// Its name in /proc/PID/map_files.
    range: String,
    inode: u64,
}

/// What the recorder saw in memory; see [`rlock_record::format::Mapping`].
pub(super) struct Noted {
    pub build_id: Option<String>,
    pub shape: u64,
    pub started_ns: u64,
}

/// Undoes what /proc does to a path, unless a file really has that name.
fn on_disk(listed: &Path) -> PathBuf {
    let (whole, mut bytes) = (listed.as_os_str().as_bytes(), Vec::new());
    let mut rest = whole.strip_suffix(b" (deleted)").unwrap_or(whole);
    while let Some((&byte, after)) = rest.split_first() {
        let (byte, after) = rest.strip_prefix(br"\012").map_or((byte, after), |it| (b'\n', it));
        bytes.push(byte);
        rest = after;
    }
    if listed.exists() { listed.into() } else { OsStr::from_bytes(&bytes).into() }
}

/// `path` as a process with this root folder means it.
pub(super) fn under(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

impl Mapped {
    fn new(Mapping { addresses, inode, path, .. }: &Mapping) -> Self {
        let range = format!("{:x}-{:x}", addresses.start, addresses.end);
        Self { path: on_disk(path), range, inode: *inode }
    }
}

impl Origin {
    /// For a mapping of a running process.
    pub fn mapped(process: u32, mapping: &Mapping) -> Self {
        let mapped = Mapped::new(mapping);
        Self { path: mapped.path.clone(), process, mapped: Some(mapped), noted: None }
    }

    /// For a module that the recorder saw at `address`.
    pub fn noted(path: &Path, process: u32, address: u64, noted: Noted) -> Self {
        let all = process::mappings(process).unwrap_or_default();
        let mapped = all.iter().find(|it| it.addresses.contains(&address) && it.inode != 0);
        let resolved = path.canonicalize().ok().filter(|_| path.is_absolute());
        let path = resolved.unwrap_or_else(|| on_disk(path));
        let mut this = Self { path, process, mapped: mapped.map(Mapped::new), noted: Some(noted) };
        // The kernel's path is better than the loader's, which may be relative to an unknown folder.
        // But a copy of the module may have been loaded in its place.
        if let Some(mapped) = &this.mapped
            && !ElfFile::open(&this.path).is_ok_and(|file| this.is_same(&file))
            && (this.path.as_os_str().is_empty() || this.open().is_ok())
        {
            this.path = mapped.path.clone();
        }
        this
    }

    pub fn build_id(&self) -> Option<&str> {
        self.noted.as_ref()?.build_id.as_deref()
    }

    /// The root folders to look under: ours, and the process's.
    pub fn roots(&self) -> [PathBuf; 2] {
        ["/".into(), Task::any_alive(self.process).path("root").into()]
    }

    pub fn open(&self) -> Result<ElfFile, Loss> {
        let roots = self.roots();
        let paths = [&self.path].into_iter().chain(self.mapped.as_ref().map(|it| &it.path));
        let named = paths.flat_map(|path| roots.iter().map(|root| under(root, path)));
        // These reach a deleted file. Only root may open the second.
        let links = self.mapped.iter().flat_map(|it| {
            let by_range = format!("/proc/{}/map_files/{}", self.process, it.range);
            [Task::any_alive(self.process).path("exe"), by_range]
        });
        let mut loss = Loss::Missing;
        for path in named {
            match ElfFile::open(&path) {
                Ok(file) if self.is_same(&file) => return Ok(file),
                Ok(_) => loss = Loss::Replaced,
                Err(error) if error.kind() == ErrorKind::PermissionDenied && self.path == path => {
                    loss = Loss::Unreadable;
                }
                Err(_) => {}
            }
        }
        links
            .flat_map(|link| ElfFile::open(link.as_ref()))
            .find(|file| self.is_same(file))
            .ok_or(loss)
    }

    fn is_same(&self, file: &ElfFile) -> bool {
        // overlayfs may keep its layer in the high bits, which /proc does not always show.
        let is_mapped = self.mapped.as_ref().map(|it| it.inode as u32 == file.status.ino() as u32);
        let Some(noted) = &self.noted else { return is_mapped == Some(true) };
        // `strip` keeps the build id and the shape; a tool that moves segments changes the shape.
        let its_shape = file.read(|elf| shape(elf.segments().map(|it| (it.address(), it.size()))));
        let changed_ns =
            i128::from(file.status.ctime()) * 1_000_000_000 + i128::from(file.status.ctime_nsec());
        its_shape == Some(noted.shape)
            && match &noted.build_id {
                Some(id) => file.build_id().as_ref() == Some(id),
                None => is_mapped.unwrap_or(changed_ns < noted.started_ns.into()),
            }
    }
}
