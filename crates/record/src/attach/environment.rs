//! Opens the recording that `rlock run` names in the environment.

use core::ffi::{CStr, c_char, c_long};
use core::ptr;

use libc::syscall;
use rlock_core::sys::first_environment;

use super::file::map_descriptor;
use crate::errno::keeping_errno;
use crate::format::{CHECK, MAGIC, PROFILE, Recording, VARIABLE};
use crate::recorder::{OFF, Recorder, STATE, UNKNOWN, prepare};

/// Sets [`STATE`] if it can, and returns it.
#[cold]
pub(super) fn attach() -> u64 {
    unsafe extern "C" {
        static mut environ: *const *const c_char;
        static mut program_invocation_name: *const c_char;
    }
    // SAFETY: libc sets both as it starts. The list is read directly: some programs replace `getenv`.
    let (variables, name) = unsafe { (environ, program_invocation_name.as_ref()) };
    if variables.is_null() && name.is_none_or(|&letter| letter == 0) {
        return UNKNOWN;
    }
    // The path may be left only in the first list: after `clearenv`, or if `link/environment.c` hid it.
    let mut lists = [variables, first_environment()].into_iter().filter(|list| !list.is_null());
    // SAFETY: each is a list of C strings that ends in null.
    let state = keeping_errno(|| unsafe { map(lists.find_map(|list| path_in(list))?) });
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
        let name = VARIABLE.as_bytes();
        let entries = (0..).map(|index| *variables.add(index));
        entries.take_while(|entry| !entry.is_null()).find_map(|entry| {
            let rest = CStr::from_ptr(entry).to_bytes_with_nul().strip_prefix(name);
            Some(rest?.strip_prefix(b"=")?.as_ptr().cast())
        })
    }
}

/// The path can outlive `rlock`, and then name anything, such as a device that must not be opened.
///
/// # Safety
/// `path` is a C string.
pub(super) unsafe fn may_be_recording(path: *const c_char) -> bool {
    // SAFETY: the caller's promise, and any bytes are a `stat`.
    unsafe {
        let mut status: libc::stat = core::mem::zeroed();
        syscall(libc::SYS_newfstatat, libc::AT_FDCWD, path, &raw mut status, 0);
        status.st_size == size_of::<Recording>() as i64
    }
}

/// Returns the new state. A file that is no recording of this build's is left untouched.
///
/// # Safety
/// `path` is a C string.
unsafe fn map(path: *const c_char) -> Option<u64> {
    const FLAGS: c_long = (libc::O_RDWR | libc::O_CLOEXEC | libc::O_NOCTTY | libc::O_NONBLOCK) as _;
    // SAFETY: the calls get valid arguments, and the file has the size that was just checked.
    unsafe {
        if !may_be_recording(path) {
            return None;
        }
        let descriptor = syscall(libc::SYS_openat, libc::AT_FDCWD, path, FLAGS);
        let state = map_descriptor(descriptor).and_then(|file| join(file, descriptor));
        syscall(libc::SYS_close, descriptor);
        state
    }
}

/// # Safety
/// Nothing else uses this mapping.
unsafe fn join(file: &'static Recording, descriptor: c_long) -> Option<u64> {
    let address = ptr::from_ref(file).expose_provenance();
    if file.magic.get() != MAGIC {
        // SAFETY: the caller's promise.
        unsafe { syscall(libc::SYS_munmap, address, size_of::<Recording>()) };
        return None;
    }
    prepare(file);
    let (recorder, modes) = (Recorder { file, modes: 0 }, file.modes.get() & (PROFILE | CHECK));
    recorder.note_program();
    if modes & CHECK != 0 {
        recorder.note_loaded(descriptor);
    }
    Some(address as u64 | modes)
}
