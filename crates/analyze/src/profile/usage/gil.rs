//! Finds CPython's GIL in another process.

use std::fs::File;
use std::ops::Range;

use object::{Object, ObjectSegment, ObjectSymbol, ReadCache};

use crate::process::{self, Mapping, Task};

/// The static variable that holds the main interpreter's GIL: a mutex and two conds.
pub(in crate::profile) const VARIABLE: &str = "_PyRuntime";

/// The addresses of [`VARIABLE`]. A thread that sleeps on a futex there is waiting for the GIL.
pub(super) fn find(process: u32) -> Option<Range<u64>> {
    let is_python = |it: &&Mapping| {
        let name = it.path.file_name().unwrap_or_default().to_string_lossy();
        it.offset == 0 && (name.starts_with("python") || name.starts_with("libpython"))
    };
    let root = Task::any_alive(process).path("root");
    process::mappings(process).ok()?.iter().filter(is_python).find_map(|mapping| {
        let cache = ReadCache::new(File::open(format!("{root}{}", mapping.path.to_str()?)).ok()?);
        let elf = object::File::parse(&cache).ok()?;
        let symbol = elf.dynamic_symbols().find(|it| it.name() == Ok(VARIABLE))?;
        let offset = symbol.address().checked_sub(elf.segments().next()?.address())?;
        let start = mapping.addresses.start.checked_add(offset)?;
        symbol.is_definition().then_some(start..start.checked_add(symbol.size())?)
    })
}
