//! Opens the recording that `rlock run` names in the environment.

use core::ffi::{CStr, c_char, c_long};
use core::ptr;

use libc::syscall;

use super::file::map_descriptor;
use crate::errno::keeping_errno;
use crate::format::{CHECK, MAGIC, PROFILE, Recording, VARIABLE};
use crate::recorder::{OFF, Recorder, STATE, UNKNOWN, prepare};

/// Sets [`STATE`] if it can, and returns it.
#[cold]
pub(super) fn attach() -> u64 {
    unsafe extern "C" {
        static mut environ: *const *const c_char;
    }
    // SAFETY: libc's list of C strings, read as `getenv` would. Some programs replace `getenv`.
    let variables = unsafe { environ };
    if variables.is_null() {
        // libc has not started yet.
        return UNKNOWN;
    }
    // SAFETY: as above.
    let state = keeping_errno(|| unsafe { path_in(variables).and_then(|path| map(path)) });
    // A thread that loses this race leaves its mapping unused.
    STATE.replace(UNKNOWN, state.unwrap_or(OFF));
    STATE.get()
}

/// # Safety
/// `variables` is a list of C strings that ends in null.
unsafe fn path_in(variables: *const *const c_char) -> Option<*const c_char> {
    // SAFETY: the caller's promise.
    unsafe {
        // A setuid program must not write where its caller says.
        if libc::getauxval(libc::AT_SECURE) != 0 {
            return None;
        }
        // `rlock run` looks for this text in a static program, so it must stay in one piece.
        let name = core::hint::black_box(VARIABLE.as_bytes());
        let entries = (0..).map(|index| *variables.add(index));
        entries.take_while(|entry| !entry.is_null()).find_map(|entry| {
            let rest = CStr::from_ptr(entry).to_bytes_with_nul().strip_prefix(name);
            Some(rest?.strip_prefix(b"=")?.as_ptr().cast())
        })
    }
}

/// Returns the new state. A file that is no recording of this build's is left untouched.
///
/// # Safety
/// `path` is a C string.
unsafe fn map(path: *const c_char) -> Option<u64> {
    const SIZE: usize = size_of::<Recording>();
    const FLAGS: c_long = (libc::O_RDWR | libc::O_CLOEXEC | libc::O_NOCTTY | libc::O_NONBLOCK) as _;
    // SAFETY: the calls get valid arguments, and the file has the size that was just checked.
    unsafe {
        // The path can outlive `rlock`, and then name anything: do not open a device.
        let mut status: libc::stat = core::mem::zeroed();
        syscall(libc::SYS_newfstatat, libc::AT_FDCWD, path, &raw mut status, 0);
        if status.st_size != SIZE as i64 {
            return None;
        }
        let descriptor = syscall(libc::SYS_openat, libc::AT_FDCWD, path, FLAGS);
        let file = map_descriptor(descriptor);
        syscall(libc::SYS_close, descriptor);
        let (file, address) = (file?, ptr::from_ref(file?).expose_provenance());
        if file.magic.get() != MAGIC {
            syscall(libc::SYS_munmap, address, SIZE);
            return None;
        }
        prepare(file);
        Recorder { file, modes: 0 }.note_program();
        Some(address as u64 | file.modes.get() & (PROFILE | CHECK))
    }
}
