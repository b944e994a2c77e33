//! A process's memory mappings.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::{fs, io};

use procfs::FromBufRead;
use procfs::process::{MMPermissions, MemoryMaps};
use rlock_record::format::FILE_NAME;

use super::task::Task;

/// A line of /proc/PID/maps.
pub struct Mapping {
    pub addresses: Range<u64>,
    permissions: MMPermissions,
    pub offset: u64,
    /// 0 for anonymous memory.
    pub inode: u64,
    pub path: PathBuf,
}

impl Mapping {
    /// `procfs` accepts only UTF-8, so it is given the line without the path, which stays as bytes.
    fn parse(line: &[u8]) -> Option<Self> {
        let path_start = line.iter().position(|&byte| byte == b'/').unwrap_or(line.len());
        let (fields, path) = line.split_at(path_start);
        let map = MemoryMaps::from_buf_read(fields).ok()?.0.pop()?;
        Some(Self {
            addresses: map.address.0..map.address.1,
            permissions: map.perms,
            offset: map.offset,
            inode: map.inode,
            path: OsStr::from_bytes(path).into(),
        })
    }

    pub fn is_executable(&self) -> bool {
        self.permissions.contains(MMPermissions::EXECUTE)
    }

    /// Whether it may hold the static variables of a program or library.
    pub fn is_static_data(&self) -> bool {
        let data = MMPermissions::READ | MMPermissions::WRITE | MMPermissions::PRIVATE;
        self.permissions == data && self.inode != 0
    }

    pub fn is_recording(&self) -> bool {
        let name = self.path.as_os_str().as_bytes().strip_prefix(b"/memfd:");
        name.is_some_and(|name| name.starts_with(FILE_NAME.to_bytes()))
    }
}

pub fn mappings(process: u32) -> io::Result<Vec<Mapping>> {
    let text = fs::read(Task::any_alive(process).path("maps"))?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(Mapping::parse).collect())
}

/// Whether the process has mapped the recording with this inode.
pub fn maps_recording(process: u32, inode: u64) -> bool {
    mappings(process).is_ok_and(|all| all.iter().any(|it| it.inode == inode && it.is_recording()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_keeps_every_byte() {
        let mapping =
            Mapping::parse(b"1000-3000 r-xp 00002000 08:01 77     /a b/caf\xe9 ").unwrap();
        assert_eq!(mapping.path.as_os_str().as_bytes(), b"/a b/caf\xe9 ");
        assert!(mapping.is_executable());
        assert_eq!(
            (mapping.addresses, mapping.offset, mapping.inode),
            (0x1000..0x3000, 0x2000, 77)
        );
    }
}
