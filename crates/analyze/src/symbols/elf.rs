//! Opens an ELF file, and reads only the parts that are asked for.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use object::{Object, ReadCache};

pub(super) type Elf<'a> = object::File<'a, &'a ReadCache<&'a File>>;

/// An open file, which stays the same one if its path is replaced.
pub(super) struct ElfFile {
    pub file: File,
    pub path: PathBuf,
    /// As it was when the file was opened.
    pub status: Metadata,
}

impl ElfFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        // Opening a pipe or a device could block.
        if !fs::metadata(path)?.is_file() {
            return Err(io::ErrorKind::NotFound.into());
        }
        let file = File::open(path)?;
        Ok(Self { status: file.metadata()?, file, path: path.into() })
    }

    pub fn read<T>(&self, read: impl FnOnce(&Elf<'_>) -> T) -> Option<T> {
        let cache = ReadCache::new(&self.file);
        object::File::parse(&cache).ok().map(|elf| read(&elf))
    }

    /// In hexadecimal.
    pub fn build_id(&self) -> Option<String> {
        self.read(|elf| elf.build_id().ok().flatten().map(hex))?
    }

    /// Whether nothing has been written to it since it was opened.
    pub fn is_unchanged(&self) -> bool {
        self.file.metadata().is_ok_and(|now| now.modified().ok() == self.status.modified().ok())
    }

    /// A path that opens this very file. Its own is preferred, since a `.dwp` is sought beside it.
    pub fn exact_path(&self) -> PathBuf {
        let is_same = |it: Metadata| (it.dev(), it.ino()) == (self.status.dev(), self.status.ino());
        match fs::metadata(&self.path).is_ok_and(is_same) {
            true => self.path.clone(),
            false => format!("/proc/self/fd/{}", self.file.as_raw_fd()).into(),
        }
    }
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
