//! Finds which file an address of code is in.
//!
//! This reads /proc, because the loader's own list is behind a lock that is held around `free`.

use core::ffi::c_long;

use libc::syscall;

use crate::errno::keeping_errno;

/// A longer line loses the end of its path.
const LINE: usize = 1024;

/// Gives `found` the start, end and file offset of the mapping at `address`, and its path.
/// Returns false if there is none.
pub(crate) fn find(address: u64, found: impl Fn([u64; 3], &[u8])) -> bool {
    keeping_errno(|| {
        any_line(|line| {
            let mapping =
                parse(line).filter(|&([start, end, _], _)| (start..end).contains(&address));
            mapping.map(|(numbers, path)| found(numbers, path)).is_some()
        })
    })
}

/// Reads the process's mappings until `accept` returns true.
fn any_line(mut accept: impl FnMut(&[u8]) -> bool) -> bool {
    const FLAGS: c_long = (libc::O_RDONLY | libc::O_CLOEXEC) as _;
    // /proc/self is empty once the first thread has exited.
    let path = c"/proc/thread-self/maps";
    // SAFETY: a C string.
    let descriptor = unsafe { syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), FLAGS) };
    let (mut chunk, mut line, mut length) = ([0u8; 1024], [0; LINE], 0);
    let accepted = 'file: loop {
        // SAFETY: the buffer has that size.
        let count = unsafe { syscall(libc::SYS_read, descriptor, chunk.as_mut_ptr(), chunk.len()) };
        if count <= 0 {
            break false;
        }
        for &byte in &chunk[..count as usize] {
            if byte == b'\n' {
                if accept(&line[..core::mem::take(&mut length)]) {
                    break 'file true;
                }
            } else if length < LINE {
                line[length] = byte;
                length += 1;
            }
        }
    };
    // SAFETY: opened above.
    unsafe { syscall(libc::SYS_close, descriptor) };
    accepted
}

/// The start, end and offset, and the path, in `START-END RIGHTS OFFSET DEVICE INODE   PATH`.
fn parse(line: &[u8]) -> Option<([u64; 3], &[u8])> {
    let hex = |digits: &[u8]| {
        let add = |sum: u64, &digit| Some(sum << 4 | u64::from(char::from(digit).to_digit(16)?));
        digits.iter().try_fold(0, add)
    };
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut range = fields.next()?.split(|&byte| byte == b'-');
    let numbers = [hex(range.next()?)?, hex(range.next()?)?, hex(fields.nth(1)?)?];
    Some((numbers, fields.nth(2).unwrap_or_default().trim_ascii_start()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_may_hold_spaces_or_be_absent() {
        let line = b"7f00-7fa0 r-xp 00026000 fe:01 42      /opt/my lib.so";
        assert_eq!(parse(line), Some(([0x7f00, 0x7fa0, 0x26000], &b"/opt/my lib.so"[..])));
        assert_eq!(parse(b"10-20 rwxp 00000000 00:00 0"), Some(([16, 32, 0], &b""[..])));
        assert_eq!(parse(b"nonsense"), None);
    }
}
