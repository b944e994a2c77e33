//! Notes which modules the recorded addresses are in, since the process may be gone by the report.
//!
//! The notes are copied from the loader's memory with no system call, so a sandbox or a chroot changes
//! nothing. Finding the files, and their symbols, is the observer's work.

use core::ffi::CStr;
use core::sync::atomic::{Ordering::Release, fence};

use libc::syscall;
use rlock_core::sys::process_id;

use crate::errno::keeping_errno;
use crate::format::{Word, layout, mix, shape};
use crate::recorder::{Recorder, image};
use crate::stack::Module;

/// The labels of the program's path and of the folder that it started in, and the time of day then.
/// They stay 0 in a recording that starts later, whose observer has the process to ask.
static PROGRAM: Word = Word::zero();
static FOLDER: Word = Word::zero();
static STARTED_NS: Word = Word::zero();

/// A cache of the pages of code whose module has been noted.
static NOTED_PAGES: [Word; 4096] = [const { Word::zero() }; 4096];
const PAGE_SHIFT: u32 = 12;
const MAX_PATH: usize = 2048;
const MAX_BUILD_ID: usize = 64;

/// The modules of a stack, without immediate repeats.
fn modules(frames: &[u64]) -> impl Iterator<Item = Module> {
    let mut last = 0..0;
    // An interpreter's stack is in no file.
    let native = frames.iter().filter(|&&frame| u16::try_from(frame).is_err());
    native.filter_map(move |&frame| {
        let module = (!last.contains(&frame)).then(|| Module::containing(frame as usize))??;
        last = module.addresses();
        Some(module)
    })
}

/// The layout of a stack that is in a module which may be unloaded.
pub(crate) fn present_layout(frames: &[u64]) -> u64 {
    let add = |hash, module: Module| {
        let texts = [module.name(), module.build_id()].into_iter().flat_map(words);
        texts.chain([module.bias as u64, shape(module.loaded())]).fold(hash, mix)
    };
    layout(image(), modules(frames).fold(0, add))
}

/// A text in words, padded with zeros.
pub(crate) fn words(text: &[u8]) -> impl Iterator<Item = u64> + Clone {
    text.chunks(8).map(|chunk| chunk.iter().rev().fold(0, |word, &it| word << 8 | u64::from(it)))
}

/// Whether [`Recorder::note_site`] has nothing to do.
#[inline(always)]
pub(crate) fn is_noted(site: u64) -> bool {
    let page = site >> PAGE_SHIFT;
    NOTED_PAGES[page as usize % NOTED_PAGES.len()].get() == page
}

impl Recorder {
    /// Notes what the loader does not know. This runs as the program starts, before any sandbox of
    /// its own.
    #[inline(never)]
    pub(crate) fn note_program(self) {
        let mut path = [0; MAX_PATH];
        let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the buffers have the sizes that are given, and the kernel's AT_EXECFN is a C string.
        unsafe {
            if syscall(libc::SYS_getcwd, path.as_mut_ptr(), MAX_PATH) > 0 {
                FOLDER.set(self.own_text(CStr::from_ptr(path.as_ptr()).to_bytes()).into());
            }
            let program = if Module::is_loader_the_executable() {
                CStr::from_ptr(libc::getauxval(libc::AT_EXECFN) as _)
            } else {
                let (link, to) = (c"/proc/self/exe".as_ptr(), path.as_mut_ptr());
                let length = syscall(libc::SYS_readlinkat, libc::AT_FDCWD, link, to, MAX_PATH - 1);
                path[length.max(0) as usize] = 0;
                CStr::from_ptr(path.as_ptr())
            };
            PROGRAM.set(self.own_text(program.to_bytes()).into());
            // No file that changes from now on gets a time before this clock's.
            syscall(libc::SYS_clock_gettime, libc::CLOCK_REALTIME_COARSE, &raw mut now);
        }
        STARTED_NS.set(now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64);
    }

    /// Notes the module of the lock call that this thread is in. A waiter cannot do that for it,
    /// since the module may be unloaded while the waiter reads it.
    #[inline]
    pub(crate) fn note_site(self, site: u64) {
        if !is_noted(site) {
            self.note_modules(&[site]);
            let page = site >> PAGE_SHIFT;
            NOTED_PAGES[page as usize % NOTED_PAGES.len()].set(page);
        }
    }

    /// Notes the modules of a stack, and returns its layout.
    #[cold]
    #[inline(never)]
    pub(crate) fn note_modules(self, frames: &[u64]) -> u64 {
        keeping_errno(|| {
            let mut layout = None;
            for module in modules(frames) {
                match module.may_be_unloaded() {
                    true => {
                        self.note(module, *layout.get_or_insert_with(|| present_layout(frames)))
                    }
                    false => self.note(module, image()),
                }
            }
            layout.unwrap_or(image())
        })
    }

    fn note(self, module: Module, layout: u64) {
        let (addresses, shape) = (module.addresses(), shape(module.loaded()));
        let key = words(module.name()).chain([layout, addresses.start, shape]).fold(0, mix);
        let claim = || self.file.mapping_index.claim(key.max(1));
        let Some((place, true)) = self.with_room(claim) else { return };
        let mapping = &self.file.mappings[place];
        let path =
            if module.is_program() { PROGRAM.get() as u16 } else { self.own_text(module.name()) };
        mapping.set_labels([path, FOLDER.get() as u16, self.hex(module.build_id())]);
        mapping.process.set(process_id().into());
        mapping.started_ns.set(STARTED_NS.get());
        mapping.start.set(addresses.start);
        mapping.end.set(addresses.end);
        mapping.bias.set(module.bias as u64);
        mapping.shape.set(shape);
        mapping.layout.set(layout);
        // Release: whoever sees the new count sees the mapping.
        fence(Release);
        self.file.mappings_noted.add(1);
    }

    /// The label of a build id in hexadecimal, which is empty if the id is too long.
    fn hex(self, id: &[u8]) -> u16 {
        let mut digits = [[0; 2]; MAX_BUILD_ID];
        for (pair, byte) in digits.iter_mut().zip(id) {
            *pair = [byte >> 4, byte & 15].map(|it| b"0123456789abcdef"[usize::from(it)]);
        }
        self.own_text(digits.get(..id.len()).unwrap_or_default().as_flattened())
    }
}
