//! The recorder's calls for the wrappers of `exec` and its kin, in `crates/interpose/link`.

use core::ffi::{CStr, c_char, c_int};

use rlock_record::format::Obstacle;
use rlock_record::{Recorder, Start};

#[unsafe(no_mangle)]
extern "C" fn rlock_entry_is_checked(_library: *const c_char, _recording: *const c_char) -> bool {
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

/// In place of a record's position.
const NOT_LOGGED: u64 = u64::MAX;

/// Returns a number for [`rlock_entry_started`].
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_entry_starting(
    folder: c_int,
    path: *const c_char,
    is_spawn: bool,
    obstacle: Obstacle,
) -> u64 {
    // SAFETY: it is a C string.
    let start = Start { folder, path: unsafe { CStr::from_ptr(path) }, is_spawn, obstacle };
    Recorder::get().and_then(|recorder| recorder.note_starting(&start)).unwrap_or(NOT_LOGGED)
}

#[unsafe(no_mangle)]
extern "C" fn rlock_entry_started(position: u64, child: u32) {
    if let Some(recorder) = Recorder::get().filter(|_| position != NOT_LOGGED) {
        recorder.note_started(position, child);
    }
}

#[unsafe(no_mangle)]
extern "C" fn rlock_entry_ended(child: u32, has_run: bool) {
    Recorder::get().inspect(|recorder| recorder.note_ended(child, has_run));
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
