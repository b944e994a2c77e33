//! Finds the loaded program or library that an address is in.

use core::ffi::{c_char, c_int, c_void};
use core::ptr::with_exposed_provenance;
use core::slice;

use libc::{Elf64_Ehdr, Elf64_Phdr, PF_R, PT_GNU_EH_FRAME, PT_LOAD, PT_PHDR, dl_phdr_info};
use rlock_core::sys::thread_id;

use super::memory::PAGE;
use crate::format::Word;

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

/// The start of glibc's `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    /// Empty for the program.
    name: *const c_char,
    _dynamic: usize,
    next: *const LinkMap,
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
            Some(find_object) => Self::find_without_lock(find_object, address),
            None => Self::find_in_list(address),
        }
    }

    /// A static PIE has no `PT_PHDR`, so its bias is wrong here.
    pub fn program() -> Self {
        // SAFETY: the kernel tells where it mapped the program's headers, and how many they are.
        let (start, headers) = unsafe {
            let start = libc::getauxval(libc::AT_PHDR) as usize;
            let count = libc::getauxval(libc::AT_PHNUM) as usize;
            (start, slice::from_raw_parts(with_exposed_provenance::<Elf64_Phdr>(start), count))
        };
        let own = headers.iter().find(|header| header.p_type == PT_PHDR);
        let bias = own.map_or(0, |own| start.wrapping_sub(own.p_vaddr as usize));
        Self { bias, headers, name: core::ptr::null() }
    }

    /// Whether another module may come to have its addresses. Where finding a module takes the
    /// loader's lock, this says no, since each stack through such a module has to find it again.
    pub fn may_be_unloaded(self) -> bool {
        let Some(find_object) = FIND_OBJECT.filter(|_| !self.is_program()) else { return false };
        let mut program = FoundObject::default();
        // SAFETY: the call takes any address. `dlopen` adds to the end of the list, so the modules
        // from the program up to the loader came at the start, and their entries never change.
        unsafe {
            let loader = libc::getauxval(libc::AT_BASE) as usize;
            find_object(libc::getauxval(libc::AT_PHDR) as usize, &mut program);
            let next = |it: &&LinkMap| if it.bias == loader { None } else { it.next.as_ref() };
            let first = program.link_map.filter(|_| loader != 0);
            !core::iter::successors(first, next).any(|it| it.name == self.name)
        }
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

    fn find_without_lock(find_object: FindObject, address: usize) -> Option<Self> {
        let mut found = FoundObject::default();
        // SAFETY: the call takes any address. It gives a module's name, and the start of its mapping,
        // which for a library is a whole page from the start of the file.
        unsafe {
            let link_map = (find_object(address, &mut found) == 0).then_some(found.link_map)??;
            if *link_map.name == 0 {
                return Some(Self { bias: link_map.bias, ..Self::program() });
            }
            let file = &*with_exposed_provenance::<Elf64_Ehdr>(found.start);
            let (offset, count) = (file.e_phoff as usize, usize::from(file.e_phnum));
            let is_mapped = file.e_ident.starts_with(b"\x7fELF")
                && offset.is_multiple_of(align_of::<Elf64_Phdr>())
                && offset.saturating_add(count * size_of::<Elf64_Phdr>()) <= PAGE;
            let headers =
                || slice::from_raw_parts(with_exposed_provenance(found.start + offset), count);
            is_mapped.then(|| Self { bias: link_map.bias, headers: headers(), name: link_map.name })
        }
    }

    /// This takes the loader's lock.
    pub fn find_in_list(address: usize) -> Option<Self> {
        /// The threads inside `dl_iterate_phdr`. A program may replace it with one that locks a
        /// mutex, which would bring the thread back here.
        static INSIDE: [Word; 256] = [const { Word::zero() }; 256];

        unsafe extern "C" fn visit(
            info: *mut dl_phdr_info,
            _: usize,
            search: *mut c_void,
        ) -> c_int {
            // SAFETY: the loader describes a module, and passes on the argument from below.
            let (module, (address, found)) = unsafe {
                let headers = slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
                let module =
                    Module { bias: (*info).dlpi_addr as usize, headers, name: (*info).dlpi_name };
                (module, &mut *search.cast::<(usize, Option<Module>)>())
            };
            *found = module.bytes_from(*address).map(|_| module);
            found.is_some().into()
        }

        let me = u64::from(thread_id());
        let mut marks = (0..4).map(|probe| &INSIDE[(me as usize + probe * 61) % INSIDE.len()]);
        if marks.clone().any(|mark| mark.get() == me) {
            return None;
        }
        let mark = marks.find(|mark| mark.replace(0, me))?;
        let mut search: (usize, Option<Self>) = (address, None);
        // SAFETY: `visit` takes this argument.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
        mark.set(0);
        search.1
    }
}
