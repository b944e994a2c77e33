//! Locks and stacks at fixed addresses, so that a lock which hashes one behaves the same each run.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use corosensei::stack::Stack;

/// The largest page of any platform.
const PAGE: usize = 64 << 10;
/// Far from anything that Linux maps by itself, and within the smallest address space.
const OBJECTS: usize = 0x10_0000_0000;
const STACKS: usize = 0x20_0000_0000;
/// glibc's stacks lie 8 MiB and a guard page apart.
const STACK_SPACING: usize = (8 << 20) + 4096;
const STACK_SIZE: usize = 256 << 10;

fn map(address: usize, size: usize) -> Result<*mut u8, String> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: a new mapping, which replaces nothing.
    let start = unsafe { libc::mmap(address as *mut _, size, access, kind, -1, 0) };
    if start.addr() != address {
        return Err(format!("cannot map {address:#x}: {}", std::io::Error::last_os_error()));
    }
    Ok(start.cast())
}

/// Gives `value` pages of its own, for the rest of the run.
pub fn place<T>(value: T) -> Result<&'static T, String> {
    // Relaxed: there is one real thread.
    static NEXT: AtomicUsize = AtomicUsize::new(OBJECTS);
    let size = size_of::<T>().max(1).next_multiple_of(PAGE);
    let object = map(NEXT.fetch_add(size, Relaxed), size)?.cast::<T>();
    // SAFETY: new memory, large enough, aligned to a page, and never unmapped.
    unsafe {
        object.write(value);
        Ok(&*object)
    }
}

pub struct FixedStack {
    top: usize,
    bottom: usize,
}

pub fn stack(thread: usize) -> Result<FixedStack, String> {
    let top = STACKS + thread * STACK_SPACING;
    let bottom = (top - STACK_SIZE) / PAGE * PAGE;
    map(bottom, top - bottom)?;
    Ok(FixedStack { top, bottom })
}

// SAFETY: the memory stays mapped, and the unmapped gap below it is the guard.
unsafe impl Stack for FixedStack {
    fn base(&self) -> NonZeroUsize {
        NonZeroUsize::new(self.top).expect("above STACKS")
    }

    fn limit(&self) -> NonZeroUsize {
        NonZeroUsize::new(self.bottom - PAGE).expect("near STACKS")
    }
}
