//! Maps a recording into this process.

use core::ffi::c_long;
use core::ptr;

use libc::syscall;

use crate::format::Recording;

/// # Safety
/// The file is as large as a [`Recording`].
pub(super) unsafe fn map_descriptor(descriptor: c_long) -> Option<&'static Recording> {
    const SIZE: usize = size_of::<Recording>();
    const ACCESS: c_long = (libc::PROT_READ | libc::PROT_WRITE) as _;
    // SAFETY: the caller's promise; any bytes are a valid `Recording`.
    unsafe {
        let address =
            syscall(libc::SYS_mmap, 0usize, SIZE, ACCESS, libc::MAP_SHARED, descriptor, 0usize);
        if address == -1 {
            return None;
        }
        syscall(libc::SYS_madvise, address, SIZE, libc::MADV_DONTDUMP);
        Some(&*ptr::with_exposed_provenance(address as usize))
    }
}
