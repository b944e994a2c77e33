//! What tells one loaded module from another, as read from its memory.

use core::ffi::CStr;
use core::ops::Range;

use libc::{PT_INTERP, PT_LOAD, PT_NOTE};

use super::modules::Module;

const NT_GNU_BUILD_ID: usize = 3;

impl Module {
    pub fn is_program(self) -> bool {
        // SAFETY: no preconditions.
        self.headers.as_ptr().addr() == unsafe { libc::getauxval(libc::AT_PHDR) } as usize
    }

    /// Whether the program was started as `ld.so PROGRAM`.
    pub fn is_loader_the_executable() -> bool {
        // SAFETY: no preconditions.
        let has_loader = unsafe { libc::getauxval(libc::AT_BASE) } != 0;
        !has_loader && Self::program().headers.iter().any(|it| it.p_type == PT_INTERP)
    }

    /// A library's path, as the loader opened it.
    pub fn name(self) -> &'static [u8] {
        // SAFETY: the loader keeps the name for as long as the module.
        if self.name.is_null() { &[] } else { unsafe { CStr::from_ptr(self.name) }.to_bytes() }
    }

    /// Each loaded segment's address in the file, and its size in memory.
    pub fn loaded(self) -> impl Iterator<Item = (u64, u64)> {
        self.headers.iter().filter(|it| it.p_type == PT_LOAD).map(|it| (it.p_vaddr, it.p_memsz))
    }

    /// From its first byte in memory to its last. ELF lists the segments in order.
    pub fn addresses(self) -> Range<u64> {
        let start = self.loaded().next().map_or(0, |(address, _)| address);
        let end = self.loaded().last().map_or(0, |(address, size)| address.wrapping_add(size));
        start.wrapping_add(self.bias as u64)..end.wrapping_add(self.bias as u64)
    }

    /// Empty if the linker wrote none.
    pub fn build_id(self) -> &'static [u8] {
        let found = self.headers.iter().filter(|it| it.p_type == PT_NOTE).find_map(|header| {
            let notes = self.bytes_from(self.bias.wrapping_add(header.p_vaddr as usize))?;
            let alignment = if header.p_align == 8 { 8 } else { 4 };
            find_build_id(notes.get(..header.p_filesz as usize)?, alignment)
        });
        found.unwrap_or_default()
    }
}

/// A note has three words: the sizes of its owner's name and of its contents, and its type. The
/// name and the contents follow, each padded.
fn find_build_id(mut notes: &[u8], alignment: usize) -> Option<&[u8]> {
    loop {
        let word = |at: usize| Some(u32::from_ne_bytes(*notes.get(at..)?.first_chunk()?) as usize);
        let (name_end, size, kind) = (12 + word(0)?, word(4)?, word(8)?);
        let start = name_end.next_multiple_of(alignment);
        if kind == NT_GNU_BUILD_ID && notes.get(12..name_end)? == b"GNU\0" {
            return notes.get(start..start + size);
        }
        notes = notes.get((start + size).next_multiple_of(alignment)..)?;
    }
}
