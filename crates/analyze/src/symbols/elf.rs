//! Opens an ELF file, and reads only the parts that are asked for.

use std::fs::{self, File};
use std::path::Path;

use object::ReadCache;

pub(super) fn with_elf<T>(
    path: &Path,
    read: impl FnOnce(&object::File<&ReadCache<File>>) -> T,
) -> Option<T> {
    fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    let cache = ReadCache::new(File::open(path).ok()?);
    object::File::parse(&cache).ok().map(|elf| read(&elf))
}
