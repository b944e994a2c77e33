//! Finds the loaded program or library that an address is in.

use core::ffi::{c_char, c_int};
use core::ptr::with_exposed_provenance;
use core::slice;

use libc::{Elf64_Ehdr, Elf64_Phdr, PF_R, PT_GNU_EH_FRAME, PT_LOAD, PT_PHDR};

use super::link_map::{self, LinkMap};
use super::memory::{Memory, PAGE};

// A weak reference, which stable Rust cannot declare. It is null before glibc 2.35, and with musl.
core::arch::global_asm!(
    ".weak _dl_find_object",
    ".pushsection .data.rel.ro.rlock_private_find_object, \"aw\"",
    ".balign 8",
    ".globl rlock_private_find_object",
    ".hidden rlock_private_find_object",
    "rlock_private_find_object: .quad _dl_find_object",
    ".popsection",
);

type FindObject = unsafe extern "C" fn(address: usize, found: &mut FoundObject) -> c_int;

unsafe extern "C" {
    #[link_name = "rlock_private_find_object"]
    safe static FIND_OBJECT: Option<FindObject>;
}

/// glibc's `struct dl_find_object`.
#[derive(Default)]
#[repr(C)]
struct FoundObject {
    _flags: u64,
    start: usize,
    _end: usize,
    link_map: Option<&'static LinkMap>,
    _rest: [usize; 9],
}

/// A module stays loaded while its code is on the stack, which is all that `'static` means here.
#[derive(Clone, Copy)]
pub(crate) struct Module {
    /// What the loader added to the addresses in the file.
    pub bias: usize,
    pub(super) headers: &'static [Elf64_Phdr],
    /// The path that the loader opened: null, or a C string.
    pub(super) name: *const c_char,
}

impl Module {
    pub fn containing(address: usize) -> Option<Self> {
        match FIND_OBJECT {
            Some(find_object) => Self::ask_glibc(find_object, address),
            None => Self::find_in_list(address),
        }
    }

    pub fn program() -> Self {
        // SAFETY: the kernel tells where it mapped the program's headers, and how many they are.
        let (start, headers) = unsafe {
            let start = libc::getauxval(libc::AT_PHDR) as usize;
            let count = libc::getauxval(libc::AT_PHNUM) as usize;
            (start, slice::from_raw_parts(with_exposed_provenance::<Elf64_Phdr>(start), count))
        };
        let in_file =
            |kind| headers.iter().find(|it| it.p_type == kind).map(|it| it.p_vaddr as usize);
        // A static program may lack `PT_PHDR`. Its headers are then in its first page.
        let own = in_file(PT_PHDR).or_else(|| Some(in_file(PT_LOAD)? + start % PAGE));
        let bias = start.wrapping_sub(own.unwrap_or(start));
        Self { bias, headers, name: core::ptr::null() }
    }

    /// Whether another module may come to have its addresses. musl never unloads one.
    pub fn may_be_unloaded(self) -> bool {
        cfg!(target_env = "gnu")
            && !self.is_program()
            && !link_map::permanent().any(|it| it.name == self.name.addr())
    }

    /// The address of `.eh_frame_hdr`.
    pub fn table_index(self) -> Option<usize> {
        let header = self.headers.iter().find(|header| header.p_type == PT_GNU_EH_FRAME)?;
        Some(self.bias.wrapping_add(header.p_vaddr as usize))
    }

    /// The module's readable segments, each as its address and size.
    fn segments(self) -> impl Iterator<Item = (usize, usize)> {
        let loaded =
            self.headers.iter().filter(|it| it.p_type == PT_LOAD && it.p_flags & PF_R != 0);
        loaded.map(move |it| (self.bias.wrapping_add(it.p_vaddr as usize), it.p_memsz as usize))
    }

    /// The bytes from `address` to the end of its segment.
    pub fn bytes_from(self, address: usize) -> Option<&'static [u8]> {
        let (start, size) =
            self.segments().find(|&(start, size)| address.wrapping_sub(start) < size)?;
        // SAFETY: the loader mapped the whole segment.
        Some(unsafe {
            slice::from_raw_parts(with_exposed_provenance(address), start + size - address)
        })
    }

    fn ask_glibc(find_object: FindObject, address: usize) -> Option<Self> {
        let mut found = FoundObject::default();
        // SAFETY: the call takes any address. It gives a module's name, and the start of its mapping.
        unsafe {
            let link_map = (find_object(address, &mut found) == 0).then_some(found.link_map)??;
            if *with_exposed_provenance::<c_char>(link_map.name) == 0 {
                return Some(Self::program());
            }
            Self::library(*link_map, found.start)
        }
    }

    pub(super) fn find_in_list(address: usize) -> Option<Self> {
        Some(Self::program()).filter(|it| it.bytes_from(address).is_some()).or_else(|| {
            let link_map =
                LinkMap::of_library(address).filter(|it| it.bias.is_multiple_of(PAGE))?;
            // A library is linked for address 0, unless it was prelinked.
            Memory::find(link_map.bias)?;
            // SAFETY: the kernel has just said so.
            unsafe { Self::library(link_map, link_map.bias) }
        })
    }

    /// # Safety
    /// `start` is the start of a readable page.
    unsafe fn library(link_map: LinkMap, start: usize) -> Option<Self> {
        // SAFETY: the caller's promise.
        let file = unsafe { &*with_exposed_provenance::<Elf64_Ehdr>(start) };
        let (offset, count) = (file.e_phoff as usize, usize::from(file.e_phnum));
        let is_mapped = file.e_ident.starts_with(b"\x7fELF")
            && offset.is_multiple_of(align_of::<Elf64_Phdr>())
            && offset.saturating_add(count * size_of::<Elf64_Phdr>()) <= PAGE;
        is_mapped.then(|| Self {
            bias: link_map.bias,
            // SAFETY: they are in that page.
            headers: unsafe {
                slice::from_raw_parts(with_exposed_provenance(start + offset), count)
            },
            name: with_exposed_provenance(link_map.name),
        })
    }
}
