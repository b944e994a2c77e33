//! Tells what a program was built with, from the initial values of its static variables.

use std::fs::File;
use std::path::Path;

use memchr::memmem;
use object::elf::{FileHeader64, PF_W, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{NativeEndian, ReadCache};
use rlock_record::format::MAGIC;
use rlock_record::switch::{MARK, Switch};

/// The writable segments of an ELF file. Empty for any other.
pub fn static_data(program: &Path) -> Vec<u8> {
    let read = || {
        let file = ReadCache::new(program.is_file().then(|| File::open(program).ok())??);
        let header = FileHeader64::<NativeEndian>::parse(&file).ok()?;
        let endian = header.endian().ok()?;
        let segments = header.program_headers(endian, &file).ok()?.iter();
        let writable =
            segments.filter(|it| it.p_type(endian) == PT_LOAD && it.p_flags(endian) & PF_W != 0);
        Some(Vec::from_iter(writable.filter_map(|it| it.data(endian, &file).ok())).concat())
    };
    read().unwrap_or_default()
}

/// For each `librlock.a` in it: whether that records in our format.
fn copies_of_rlock(data: &[u8]) -> Vec<bool> {
    let is_ours = |at: usize| {
        let magic = data.get(at + std::mem::offset_of!(Switch, magic)..);
        magic.is_some_and(|it| it.starts_with(&MAGIC.to_ne_bytes()))
    };
    memmem::find_iter(data, &MARK.to_ne_bytes()).map(is_ours).collect()
}

pub fn has_rlock(data: &[u8]) -> bool {
    !copies_of_rlock(data).is_empty()
}

/// Whether it holds a `librlock.a` that records in another format, and so will record nothing.
pub fn has_another_release(data: &[u8]) -> bool {
    copies_of_rlock(data).contains(&false)
}

/// Go's linker starts the data with this, for `go version`.
pub fn is_go(data: &[u8]) -> bool {
    memmem::find(data, b"\xff Go buildinf:").is_some()
}
