//! A process's memory mappings.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::{fs, io};

use procfs::FromBufRead;
use procfs::process::{MMPermissions, MemoryMaps};
use rlock_record::format::{FILE_NAME, mix, shared_address};

use super::task::Task;

/// A line of /proc/PID/maps.
pub struct Mapping {
    pub addresses: Range<u64>,
    permissions: MMPermissions,
    pub offset: u64,
    device: (i32, i32),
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
            device: map.dev,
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

    /// For an address in shared memory: a number that is the same in every process that maps that
    /// byte, wherever it does. The checker knows a shared page or semaphore by it.
    pub fn shared_address(&self, address: u64) -> Option<u64> {
        let is_shared = self.permissions.contains(MMPermissions::SHARED);
        (is_shared && self.addresses.contains(&address)).then(|| {
            // A System V segment shows its id as the inode, on the device of anonymous shared memory.
            let is_system_v = self.path.as_os_str().as_bytes().starts_with(b"/SYSV");
            let (major, minor) = self.device;
            let file = [major as u64, minor as u64, self.inode, is_system_v.into()];
            let offset = self.offset.wrapping_add(address - self.addresses.start);
            shared_address(mix(file.into_iter().fold(0, mix), offset))
        })
    }

    /// Whether what one process writes there can reach another.
    pub fn is_shared_data(&self) -> bool {
        self.permissions.contains(MMPermissions::SHARED | MMPermissions::WRITE)
    }

    pub fn is_same_file(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }

    /// Whether a process that has not mapped this memory could, by a name, a key or a descriptor.
    /// Anonymous shared memory shows as a deleted file.
    pub fn can_be_opened(&self) -> bool {
        let path = self.path.as_os_str().as_bytes();
        !path.ends_with(b" (deleted)") || path.starts_with(b"/SYSV") || path.starts_with(b"/memfd:")
    }

    /// Whether it is any recording, also one that a Python process keeps for itself.
    pub fn is_rlocks(&self) -> bool {
        self.path.as_os_str().as_bytes().starts_with(b"/memfd:rlock-")
    }

    pub fn is_recording(&self) -> bool {
        let name = self.path.as_os_str().as_bytes().strip_prefix(b"/memfd:");
        name.is_some_and(|name| name.starts_with(FILE_NAME.to_bytes()))
    }
}

fn parse_all(text: &[u8]) -> impl Iterator<Item = Mapping> {
    text.split(|&byte| byte == b'\n').filter_map(Mapping::parse)
}

pub fn mappings(process: u32) -> io::Result<Vec<Mapping>> {
    let text = fs::read(Task::any_alive(process).path("maps"))?;
    Ok(parse_all(&text).collect())
}

/// [`Mapping::shared_address`] of a lock in this process, such as a named POSIX semaphore. `None` if
/// the lock is in private memory.
pub fn own_shared_address(address: u64) -> io::Result<Option<u64>> {
    let text = fs::read("/proc/thread-self/maps")?;
    Ok(parse_all(&text).find_map(|mapping| mapping.shared_address(address)))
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

    #[test]
    fn a_shared_byte_is_known_by_its_file_and_offset() {
        let at = |line: &str, address| Mapping::parse(line.as_bytes())?.shared_address(address);
        let byte = at("1000-3000 rw-s 00000000 00:01 7 /a", 0x2008);
        assert!(byte.is_some());
        assert_eq!(at("8000-9000 rw-s 00001000 00:01 7 /a (deleted)", 0x8008), byte);
        assert_eq!(at("1000-3000 rw-p 00000000 00:01 7 /a", 0x2008), None);
        assert_eq!(at("1000-3000 rw-s 00000000 00:01 7 /a", 0x3000), None);
        for rest in ["1000 00:01 7 /a", "0 00:02 7 /a", "0 00:01 8 /a", "0 00:01 7 /SYSV00000000"] {
            assert_ne!(at(&format!("1000-3000 rw-s {rest}"), 0x2008), byte);
        }
    }
}
