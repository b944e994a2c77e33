//! The recorder's calls for `crates/interpose/link/programs.c`, which wraps `exec` and its kin.

use core::ffi::{CStr, c_char, c_int};

use rlock_record::format::Obstacle;
use rlock_record::{Recorder, Start};

#[unsafe(no_mangle)]
extern "C" fn rlock_entry_is_checked() -> bool {
    Recorder::get().is_some_and(Recorder::checks)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_entry_obstacle(
    library: *const c_char,
    recording: *const c_char,
) -> Obstacle {
    // SAFETY: both are C strings.
    unsafe { rlock_record::obstacle(CStr::from_ptr(library), CStr::from_ptr(recording)) }
}

/// Returns a number for [`rlock_entry_not_started`].
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_entry_starting(
    folder: c_int,
    path: *const c_char,
    search: *const c_char,
    is_spawn: bool,
    obstacle: Obstacle,
) -> u64 {
    // SAFETY: each is null or a C string.
    let text =
        |it: *const c_char| (!it.is_null()).then(|| unsafe { CStr::from_ptr(it) }.to_bytes());
    let (path, search) = (text(path).unwrap_or_default(), text(search));
    let start = Start { folder, path, search, is_spawn, obstacle };
    Recorder::get().and_then(|recorder| recorder.note_starting(&start)).unwrap_or(u64::MAX)
}

#[unsafe(no_mangle)]
extern "C" fn rlock_entry_not_started(position: u64) {
    if let Some(recorder) = Recorder::get() {
        recorder.note_not_started(position);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_entry_bypassing(path: *const c_char) {
    if let Some(recorder) = Recorder::get() {
        // SAFETY: it is a C string.
        recorder.note_bypassing(unsafe { CStr::from_ptr(path) }.to_bytes());
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_entry_threaded(module: *const c_char) {
    if let Some(recorder) = Recorder::get() {
        // SAFETY: it is a C string.
        recorder.note_threaded(unsafe { CStr::from_ptr(module) }.to_bytes());
    }
}
