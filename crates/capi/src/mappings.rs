//! The recorder's calls for `crates/interpose/link/mappings.c`, which wraps `mmap` and its kin.

use core::ffi::c_int;

use rlock_record::Recorder;

#[unsafe(no_mangle)]
extern "C" fn rlock_entry_will_unmap(start: u64, length: u64) {
    if let Some(recorder) = Recorder::get() {
        recorder.will_unmap(start, length);
    }
}

#[unsafe(no_mangle)]
extern "C" fn rlock_entry_has_mapped(start: u64, length: u64, flags: c_int) {
    if let Some(recorder) = Recorder::get() {
        recorder.has_mapped(start, length, flags);
    }
}
