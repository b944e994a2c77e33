//! Reads the loader's list of modules, as a debugger does: without the loader's lock.
//!
//! `dlclose` holds that lock while it calls `free`, and a `fork` can leave it held. So a lock call
//! must not wait for it, which rules out `dl_iterate_phdr`.

use core::iter::successors;
use core::ptr::with_exposed_provenance;

use libc::PT_DYNAMIC;

use super::memory::{Memory, WORD};
use super::modules::Module;
use crate::format::Word;

const DT_DEBUG: usize = 21;
/// Ends a walk that has strayed into freed memory.
const MAX_MODULES: usize = 1 << 16;

/// The public start of `struct link_map`, which is the same in glibc and musl.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct LinkMap {
    pub bias: usize,
    /// The address of a C string, which in glibc is empty for the program.
    pub name: usize,
    dynamic: usize,
    next: usize,
    previous: usize,
}

/// `struct r_debug`.
#[repr(C)]
struct List {
    _version: usize,
    first: usize,
    _breakpoint_and_state: [usize; 2],
    loader_bias: usize,
}

/// `None` in a static program.
fn list() -> Option<&'static List> {
    let program = Module::program();
    let header = program.headers.iter().find(|header| header.p_type == PT_DYNAMIC)?;
    let bytes = program.bytes_from(program.bias.wrapping_add(header.p_vaddr as usize))?;
    let (words, _) = bytes.get(..header.p_memsz as usize)?.as_chunks();
    let (entries, _) = words.as_chunks();
    let mut entries = entries.iter().map(|entry: &[_; 2]| entry.map(usize::from_ne_bytes));
    let [_, address] = entries.find(|&[tag, _]| tag == DT_DEBUG)?;
    // SAFETY: null, or the loader has put the address of its list there.
    unsafe { with_exposed_provenance::<List>(address).as_ref() }
}

/// The modules from the program up to the loader, which came at the start and stay.
pub(super) fn permanent() -> impl Iterator<Item = LinkMap> {
    // SAFETY: null, or one of those entries. `dlopen` adds after them, and changes only the last
    // one's `next`, which is one aligned word.
    let read =
        |at| (at != 0).then(|| unsafe { with_exposed_provenance::<LinkMap>(at).read_volatile() });
    list().filter(|list| list.loader_bias != 0).into_iter().flat_map(move |list| {
        successors(read(list.first), move |it| {
            read(if it.bias == list.loader_bias { 0 } else { it.next })
        })
    })
}

impl LinkMap {
    /// The entry of a library whose code is on this thread's stack, and so stays in the list.
    pub fn of_library(code: usize) -> Option<Self> {
        /// Where an entry was last found, for each 64 KiB of code.
        static HINTS: [Word; 256] = [const { Word::zero() }; 256];

        // The dynamic section follows the code. The other modules' own memory may be on its way out.
        let has_code = |it: &Self| it.bias != 0 && (it.bias..it.dynamic).contains(&code);
        let mut last = None;
        if let Some(found) = permanent().inspect(|&it| last = Some(it)).skip(1).find(has_code) {
            return Some(found);
        }
        let hint = &HINTS[(code >> 16) % HINTS.len()];
        if let Some(found) = Self::read_if_listed(hint.get() as usize).filter(has_code) {
            return Some(found);
        }
        // If an entry is removed under the walk, it begins again.
        let mut at = last?.next;
        for _ in 0..MAX_MODULES {
            match Self::read_if_listed(at) {
                Some(found) if has_code(&found) => {
                    hint.set(at as u64);
                    return Some(found);
                }
                Some(other) => at = other.next,
                None if at == 0 => break,
                None => at = permanent().last()?.next,
            }
        }
        None
    }

    fn read_if_listed(at: usize) -> Option<Self> {
        Self::read(at).filter(|it| Self::read(it.previous).is_some_and(|before| before.next == at))
    }

    /// The entry may have been freed, so the kernel is asked about its page first.
    fn read(at: usize) -> Option<Self> {
        let mut memory = Memory::find(Some(at).filter(|&at| at != 0)?)?;
        let mut word = |index| memory.read(at.wrapping_add(index * WORD));
        Some(Self {
            bias: word(0)?,
            name: word(1)?,
            dynamic: word(2)?,
            next: word(3)?,
            previous: word(4)?,
        })
    }
}
