//! Tells what a program was built with, from its static data and its symbols.

use std::fs::File;
use std::path::Path;

use memchr::memmem;
use object::elf::{FileHeader64, PF_W, PT_LOAD, SHT_DYNSYM, SHT_SYMTAB};
use object::read::elf::{FileHeader, ProgramHeader, SectionHeader, Sym};
use object::{NativeEndian, ReadCache};
use rlock_record::format::MAGIC;
use rlock_record::switch::{MARK, Switch};

/// Only a regular file, since opening a pipe or a device could block.
fn open(path: &Path) -> Option<ReadCache<File>> {
    path.is_file().then(|| File::open(path).ok().map(ReadCache::new))?
}

/// The writable segments of an ELF file. Empty for any other.
pub fn static_data(program: &Path) -> Vec<u8> {
    let read = || {
        let file = open(program)?;
        let header = FileHeader64::<NativeEndian>::parse(&file).ok()?;
        let endian = header.endian().ok()?;
        let segments = header.program_headers(endian, &file).ok()?.iter();
        let writable =
            segments.filter(|it| it.p_type(endian) == PT_LOAD && it.p_flags(endian) & PF_W != 0);
        Some(Vec::from_iter(writable.filter_map(|it| it.data(endian, &file).ok())).concat())
    };
    read().unwrap_or_default()
}

/// Gives `read` an ELF file's constants, and the names of the symbols that it imports or defines.
pub fn with_names<T>(path: &Path, read: impl FnOnce(&[u8], &[&[u8]]) -> T) -> Option<T> {
    let file = open(path)?;
    let header = FileHeader64::<NativeEndian>::parse(&file).ok()?;
    let endian = header.endian().ok()?;
    let (sections, mut names) = (header.sections(endian, &file).ok()?, Vec::new());
    for kind in [SHT_DYNSYM, SHT_SYMTAB] {
        let table = sections.symbols(endian, &file, kind).ok().filter(|it| !it.is_empty());
        let Some(table) = table else { continue };
        // One read for all names, where the table's own look-up would make one for each.
        let text = sections.section(table.string_section()).ok()?.data(endian, &file).ok()?;
        let tails = table.iter().filter_map(|it| text.get(it.st_name(endian) as usize..));
        names.extend(tails.filter_map(|tail| tail.get(..memchr::memchr(0, tail)?)));
    }
    let constants = sections.section_by_name(endian, b".rodata");
    Some(read(constants.and_then(|(_, it)| it.data(endian, &file).ok()).unwrap_or(&[]), &names))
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
