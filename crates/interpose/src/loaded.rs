//! The modules of this process, read from the loader's list as a debugger would.
//!
//! The list is read without the loader's lock. That is safe in a constructor and before it.

use core::ptr::with_exposed_provenance;
use core::slice;

use crate::survey::{Import, Module};
use crate::text::equal;

/// The public start of glibc's `struct link_map`, and of musl's.
#[repr(C)]
pub struct LinkMap {
    /// What the loader adds to the file's addresses. The sum may wrap around.
    base: usize,
    name: *const u8,
    dynamic: *const [usize; 2],
    next: *const LinkMap,
}

#[repr(C)]
struct Symbol {
    name: u32,
    kind: u16,
    section: u16,
    value: usize,
    size: usize,
}

#[repr(C)]
struct Relocation {
    place: usize,
    kind: u32,
    symbol: u32,
    addend: usize,
}

const UNDEFINED: u16 = 0;
/// In a symbol's version: it is not the default.
const OLD_VERSION: u16 = 0x8000;

/// A module's tables, by their addresses; 0 for one that it lacks.
#[derive(Default)]
struct Loaded {
    base: usize,
    is_self: bool,
    soname: usize,
    strings: usize,
    symbols: usize,
    versions: usize,
    gnu_hash: usize,
    sysv_hash: usize,
    /// These two have a length in bytes as well.
    calls: [usize; 2],
    data: [usize; 2],
    /// How many of `data` come first and name no symbol.
    relative: usize,
}

/// # Safety
/// `first` is null, or the head of the loader's list, which does not change meanwhile.
pub unsafe fn modules(
    first: *const LinkMap,
    own_dynamic: usize,
) -> impl Iterator<Item = impl Module> {
    // SAFETY: the caller's promise.
    let maps = unsafe { core::iter::successors(first.as_ref(), |map| map.next.as_ref()) };
    maps.filter(|map| !map.dynamic.is_null()).map(move |map| Loaded::read(map, own_dynamic))
}

/// # Safety
/// `text` is a C string that lives for ever.
pub unsafe fn c_string(text: *const u8) -> &'static [u8] {
    // SAFETY: the caller's promise. Volatile, or the compiler would call `strlen`.
    unsafe {
        slice::from_raw_parts(
            text,
            (0..).take_while(|&at| text.add(at).read_volatile() != 0).count(),
        )
    }
}

/// Entry `index` of one of a module's tables.
fn entry<T>(table: usize, index: usize) -> &'static T {
    // SAFETY: only this file calls it, with the tables and indices by which the loader links.
    unsafe { &*with_exposed_provenance::<T>(table).add(index) }
}

impl Loaded {
    fn read(map: &LinkMap, own_dynamic: usize) -> Self {
        let (base, dynamic) = (map.base, map.dynamic.expose_provenance());
        let mut module = Self { base, is_self: dynamic == own_dynamic, ..Self::default() };
        let entries = (0..).map(|index| *entry::<[usize; 2]>(dynamic, index));
        for [tag, value] in entries.take_while(|&[tag, _]| tag != 0) {
            // glibc has added the base to most tables, and musl to none. One that has it lies on the
            // same side of the base as the dynamic section does.
            let has_base = (value >= base) == (dynamic >= base);
            let address = if has_base { value } else { value.wrapping_add(base) };
            match tag {
                2 => module.calls[1] = value,             // DT_PLTRELSZ
                4 => module.sysv_hash = address,          // DT_HASH
                5 => module.strings = address,            // DT_STRTAB
                6 => module.symbols = address,            // DT_SYMTAB
                7 => module.data[0] = address,            // DT_RELA
                8 => module.data[1] = value,              // DT_RELASZ
                14 => module.soname = value,              // DT_SONAME
                23 => module.calls[0] = address,          // DT_JMPREL
                0x6fff_fef5 => module.gnu_hash = address, // DT_GNU_HASH
                0x6fff_fff0 => module.versions = address, // DT_VERSYM
                0x6fff_fff9 => module.relative = value,   // DT_RELACOUNT
                _ => {}
            }
        }
        module
    }

    fn text(&self, offset: usize) -> &'static [u8] {
        // SAFETY: a string of the module's table.
        unsafe { c_string(with_exposed_provenance(self.strings + offset)) }
    }

    /// The address of symbol `index`, if it is the default version of a definition of `name`.
    fn definition_at(&self, index: u32, name: &str) -> Option<usize> {
        let symbol: &Symbol = entry(self.symbols, index as usize);
        let is_old =
            self.versions != 0 && entry::<u16>(self.versions, index as usize) & OLD_VERSION != 0;
        let matches =
            symbol.section != UNDEFINED && !is_old && equal(self.text(symbol.name as usize), name);
        matches.then(|| self.base.wrapping_add(symbol.value))
    }
}

impl Module for Loaded {
    fn is_self(&self) -> bool {
        self.is_self
    }

    fn soname(&self) -> &[u8] {
        if self.soname == 0 { &[] } else { self.text(self.soname) }
    }

    #[inline(never)]
    fn definition(&self, name: &str) -> Option<usize> {
        if self.gnu_hash == 0 {
            let count = if self.sysv_hash == 0 { 0 } else { *entry(self.sysv_hash, 1) };
            return (1..count).find_map(|index| self.definition_at(index, name));
        }
        let hash = name
            .bytes()
            .fold(5381u32, |hash, byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        // A header of four words, a Bloom filter of double words, the buckets, and then the chains.
        let word = |index: u32| *entry::<u32>(self.gnu_hash, index as usize);
        let (bucket_count, first_symbol, buckets) = (word(0), word(1), 4 + 2 * word(2));
        let mut index = word(buckets + hash.checked_rem(bucket_count)?);
        while index != 0 {
            let link = word(buckets + bucket_count + index - first_symbol);
            if let Some(found) =
                (link | 1 == hash | 1).then(|| self.definition_at(index, name)).flatten()
            {
                return Some(found);
            }
            index = if link & 1 == 0 { index + 1 } else { 0 };
        }
        None
    }

    fn for_each_import(&self, visit: &mut dyn FnMut(&[u8], Import)) {
        for ([table, bytes], first, import) in
            [(self.calls, 0, Import::Call), (self.data, self.relative, Import::Data)]
        {
            for index in first..bytes / size_of::<Relocation>() {
                let number = entry::<Relocation>(table, index).symbol as usize;
                let symbol: &Symbol = entry(self.symbols, number);
                if number != 0 && symbol.section == UNDEFINED {
                    visit(self.text(symbol.name as usize), import);
                }
            }
        }
    }
}
