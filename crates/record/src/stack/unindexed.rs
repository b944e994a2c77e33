//! The unwind tables of a program with no `.eh_frame_hdr`, which `gcc -static` leaves out.
//!
//! Only the section headers in the program's file say where `.eh_frame` is. To spare a search of
//! all of it, the program's addresses are divided into buckets, each with the offsets of the first
//! and last entry for its code. Code and entries are in much the same order, so those lie close.

use core::ffi::c_long;
use core::ops::Range;

use libc::{Elf64_Ehdr, Elf64_Shdr, syscall};

use super::modules::Module;
use super::tables::Tables;
use crate::format::Word;

/// The address of `.eh_frame`, or 0. Written last.
static START: Word = Word::zero();
static SIZE: Word = Word::zero();
/// The complement of the first entry's offset, and the last one's plus one: both only ever rise.
static BUCKETS: [[Word; 2]; 4096] = [const { [Word::zero(), Word::zero()] }; 4096];
/// A bucket is for this many bytes of code. A program with more than 64 MiB wraps around.
const BUCKET_BYTES: usize = 1 << 14;

/// Builds the index, if the program needs one. Threads that race here write the same values.
pub(super) fn prepare() {
    let program = Module::program();
    if program.table_index().is_some() || START.get() != 0 {
        return;
    }
    let Some(section) = find_section() else { return };
    let (start, size) =
        (program.bias.wrapping_add(section.sh_addr as usize), section.sh_size as usize);
    let Some(bytes) = program.bytes_from(start).and_then(|bytes| bytes.get(..size)) else { return };
    for entry in Tables::new(bytes).entries(0..size) {
        let [first, last] =
            [entry.initial_address(), entry.end_address()].map(|it| it as usize / BUCKET_BYTES);
        for bucket in (first..=last).take(BUCKETS.len()) {
            let [start, end] = &BUCKETS[bucket % BUCKETS.len()];
            start.raise_to(!entry.offset() as u64);
            end.raise_to(entry.offset() as u64 + 1);
        }
    }
    SIZE.set(size as u64);
    START.set(start as u64);
}

/// As [`Tables::search_index`], for a module with no index of its own.
pub(super) fn search(module: Module, address: usize) -> Option<(Tables<'static>, Range<usize>)> {
    // No library has a segment at that address.
    let bytes = module.bytes_from(START.get() as usize)?.get(..SIZE.get() as usize)?;
    let [start, end] = &BUCKETS[address / BUCKET_BYTES % BUCKETS.len()];
    Some((Tables::new(bytes), !start.get() as usize..end.get() as usize))
}

/// The header of the program's `.eh_frame`.
fn find_section() -> Option<Elf64_Shdr> {
    const FLAGS: c_long = (libc::O_RDONLY | libc::O_CLOEXEC) as _;
    const NAME: [u8; 10] = *b".eh_frame\0";
    let path = c"/proc/thread-self/exe";
    // SAFETY: a C string, and any bytes are a valid header or name.
    unsafe {
        let file = syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), FLAGS);
        let found = read::<Elf64_Ehdr>(file, 0).and_then(|elf| {
            let section = |index: u16| {
                let offset = u64::from(index) * size_of::<Elf64_Shdr>() as u64;
                read::<Elf64_Shdr>(file, elf.e_shoff.checked_add(offset)?)
            };
            let names = section(elf.e_shstrndx)?.sh_offset;
            let name =
                |section: &Elf64_Shdr| read(file, names.checked_add(section.sh_name.into())?);
            (0..elf.e_shnum).filter_map(section).find(|section| name(section) == Some(NAME))
        });
        syscall(libc::SYS_close, file);
        found
    }
}

/// # Safety
/// Any bytes are a valid `T`.
unsafe fn read<T>(file: c_long, offset: u64) -> Option<T> {
    let mut value = core::mem::MaybeUninit::<T>::uninit();
    // SAFETY: the buffer has that size, and is used only if the kernel has filled it.
    unsafe {
        let count = syscall(libc::SYS_pread64, file, value.as_mut_ptr(), size_of::<T>(), offset);
        (count == size_of::<T>() as c_long).then(|| value.assume_init())
    }
}
