//! The allocator of the command and of Python's extension. Without memory it ends the process with a
//! message, where Rust would abort.

use std::alloc::{GlobalAlloc, Layout, System};

use crate::message::OWN_FAILURE;

pub struct EndsWithMessage;

/// A program that is being observed is killed as this process ends.
#[inline]
fn or_end(memory: *mut u8) -> *mut u8 {
    const MESSAGE: &str = "rlock: out of memory; raise the limit that `ulimit -v` or `-d` shows\n";
    if memory.is_null() {
        // SAFETY: valid bytes. Neither call allocates.
        unsafe {
            libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
            libc::_exit(OWN_FAILURE);
        }
    }
    memory
}

// SAFETY: every call goes to `System`, with the caller's promises.
unsafe impl GlobalAlloc for EndsWithMessage {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        or_end(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        or_end(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        or_end(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(memory, layout) }
    }
}
