//! Logs each program that this process starts, and this program's own start.
//!
//! These calls may come from the child of a `vfork`, so they write only to the stack and the log.
//! Their system calls are those with which any checked program starts, and the reading of its ids.

use core::ffi::{CStr, c_int, c_long};

use libc::{AT_FDCWD, syscall};

use crate::errno::keeping_errno;
use crate::format::{ARGUMENT_BYTES, MARKS_USE, Obstacle, ProgramEvent, file_identity};
use crate::maps::words;
use crate::recorder::{Recorder, image};

/// A call that is about to start a program.
pub struct Start<'a> {
    /// As for `execveat`.
    pub folder: c_int,
    pub path: &'a CStr,
    /// Whether the program will run in a new process.
    pub is_spawn: bool,
    pub obstacle: Obstacle,
}

type Buffer = [u8; ARGUMENT_BYTES];

/// `fill` is given the buffer and its size, and returns how much it wrote, or -1.
fn filled(buffer: &mut Buffer, fill: impl FnOnce(*mut u8, usize) -> c_long) -> &[u8] {
    let length = fill(buffer.as_mut_ptr(), buffer.len()).max(0) as usize;
    buffer.get(..length).unwrap_or_default()
}

fn link<'a>(path: &CStr, buffer: &'a mut Buffer) -> &'a [u8] {
    // SAFETY: a C string, and a buffer of that size.
    filled(buffer, |to, size| unsafe {
        syscall(libc::SYS_readlinkat, AT_FDCWD, path.as_ptr(), to, size)
    })
}

/// `/dev/fd/N`, and zeros.
fn path_of(descriptor: c_int) -> [u8; 20] {
    let mut path = *b"/dev/fd/\0\0\0\0\0\0\0\0\0\0\0\0";
    let (number, digits) = (descriptor as u32, (descriptor as u32).max(1).ilog10() + 1);
    for (letter, power) in path[8..].iter_mut().zip((0..digits).rev()) {
        *letter = b'0' + (number / 10u32.pow(power) % 10) as u8;
    }
    path
}

/// The identity of the executable file that `execveat` would find, or 0.
#[inline(never)]
fn program(folder: c_int, path: &CStr) -> u64 {
    // SAFETY: a C string, and any bytes are a `stat`.
    let status = unsafe {
        let mut status: libc::stat = core::mem::zeroed();
        syscall(libc::SYS_newfstatat, folder, path.as_ptr(), &raw mut status, libc::AT_EMPTY_PATH);
        status
    };
    let libc::stat { st_mode, st_ino, st_size, st_mtime, st_mtime_nsec, .. } = status;
    let is_program = st_mode & libc::S_IFMT == libc::S_IFREG && st_mode & 0o111 != 0;
    if is_program { file_identity(st_ino, st_size as u64, (st_mtime, st_mtime_nsec)) } else { 0 }
}

/// Opens a file, calls `with` on the descriptor or -1, and closes it.
fn with_open(path: &CStr, access: c_int, with: impl FnOnce(c_long) -> c_long) -> c_long {
    let flags = access | libc::O_CLOEXEC | libc::O_NOCTTY | libc::O_NONBLOCK;
    // SAFETY: a C string, and our own descriptor.
    unsafe {
        let descriptor = syscall(libc::SYS_openat, AT_FDCWD, path.as_ptr(), flags as c_long);
        let result = with(descriptor);
        if descriptor >= 0 {
            syscall(libc::SYS_close, descriptor);
        }
        result
    }
}

/// The core's `process_id` is cached, so it would give the child of a `vfork` its parent's.
fn process() -> u64 {
    // SAFETY: no preconditions.
    unsafe { syscall(libc::SYS_getpid) as u64 }
}

/// Takes the lock that [`MARKS_USE`] describes, and returns that or 0.
fn mark_use(descriptor: c_long) -> u64 {
    let (l_type, l_start) = (libc::F_RDLCK as _, image() as _);
    // SAFETY: zeros suit the lock's other fields.
    unsafe {
        let lock = libc::flock { l_type, l_start, l_len: 1, ..core::mem::zeroed() };
        let result = syscall(libc::SYS_fcntl, descriptor, libc::F_OFD_SETLK, &raw const lock);
        if result == 0 { MARKS_USE } else { 0 }
    }
}

/// What would keep a program that this process starts from using these two files.
pub fn obstacle(library: &CStr, recording: &CStr) -> Obstacle {
    // SAFETY: these calls have no preconditions, and the limit is two words.
    keeping_errno(|| unsafe {
        let mut limit = [u64::MAX; 2];
        syscall(libc::SYS_prlimit64, 0, libc::RLIMIT_AS, 0usize, limit.as_mut_ptr());
        // The loader would run in secure mode.
        if syscall(libc::SYS_getuid) != syscall(libc::SYS_geteuid)
            || syscall(libc::SYS_getgid) != syscall(libc::SYS_getegid)
            || with_open(library, libc::O_RDONLY, |descriptor| descriptor) < 0
            || !super::environment::may_be_recording(recording.as_ptr())
            || with_open(recording, libc::O_RDWR, |descriptor| descriptor) < 0
        {
            Obstacle::Unreachable
        } else if limit[0] != libc::RLIM_INFINITY {
            Obstacle::MemoryCap
        } else {
            Obstacle::None
        }
    })
}

impl Recorder {
    /// Returns the record's position, for [`Self::note_started`].
    pub fn note_starting(self, start: &Start<'_>) -> Option<u64> {
        let &Start { folder, path, is_spawn, obstacle } = start;
        keeping_errno(|| {
            // A sandbox may kill for any system call, so make none.
            if obstacle == Obstacle::Confined {
                let numbers = [0, 0, obstacle as u64];
                return self.log_program(ProgramEvent::Starting, numbers, &[path.to_bytes()]);
            }
            let process = if is_spawn { 0 } else { process() };
            let numbers @ [_, identity, _] = [process, program(folder, path), obstacle as u64];
            match path.to_bytes() {
                // The call will fail, as in a shell's search. A spawn may first change its folder.
                _ if identity == 0 && !is_spawn => None,
                path @ [b'/', ..] => self.log_program(ProgramEvent::Starting, numbers, &[path]),
                path => self.log_relative(numbers, folder, path),
            }
        })
    }

    /// Not inline, so that an absolute path needs no room for a folder's.
    #[inline(never)]
    fn log_relative(self, numbers: [u64; 3], folder: c_int, path: &[u8]) -> Option<u64> {
        let (buffer, descriptor) = (&mut [0; ARGUMENT_BYTES], path_of(folder));
        let descriptor = CStr::from_bytes_until_nul(&descriptor).unwrap_or_default();
        let (prefix, folder) = match folder {
            AT_FDCWD => {
                // SAFETY: a buffer of that size. The result counts the final zero.
                (c"", filled(buffer, |to, size| unsafe { syscall(libc::SYS_getcwd, to, size) - 1 }))
            }
            _ => (descriptor, link(descriptor, buffer)),
        };
        self.log_program(ProgramEvent::Starting, numbers, &[path, prefix.to_bytes(), folder])
    }

    /// `child` is 0 if the call failed.
    pub fn note_started(self, position: u64, child: u32) {
        self.log_program(ProgramEvent::Started, [position, child.into(), 0], &[]);
    }

    pub fn note_ended(self, child: u32, has_run: bool) {
        self.log_program(ProgramEvent::Ended, [child.into(), has_run.into(), 0], &[]);
    }

    /// This program leaves some locks to libc. `verdict` says which.
    pub fn note_verdict(self, verdict: u64) {
        self.log_program(ProgramEvent::LeftToLibc, [image(), verdict, 0], &[]);
    }

    pub fn note_starts_unseen(self) {
        self.log_program(ProgramEvent::StartsUnseen, [image(), 0, 0], &[]);
    }

    pub fn note_bypassing(self, path: &[u8]) {
        self.log_program(ProgramEvent::Bypassing, [0; 3], &[path]);
    }

    pub fn note_threaded(self, module: &[u8]) {
        self.log_program(ProgramEvent::Threaded, [image(), 0, 0], &[module]);
    }

    /// Runs as the program starts, before any sandbox of its own. `descriptor` is the recording's.
    #[inline(never)]
    pub(crate) fn note_loaded(self, descriptor: c_long) {
        // SAFETY: the kernel's AT_EXECFN is a C string.
        let name = unsafe { CStr::from_ptr(libc::getauxval(libc::AT_EXECFN) as _) };
        let [for_executable, for_arguments, for_folder] = &mut [[0; ARGUMENT_BYTES]; 3];
        let executable = link(c"/proc/self/exe", for_executable);
        let arguments = filled(for_arguments, |to, size| {
            // SAFETY: a buffer of that size.
            let read =
                |descriptor: c_long| unsafe { syscall(libc::SYS_read, descriptor, to, size) };
            with_open(c"/proc/self/cmdline", libc::O_RDONLY, read)
        });
        let folder = link(c"/proc/self/cwd", for_folder);
        let numbers = [process(), program(AT_FDCWD, name), image() | mark_use(descriptor)];
        self.log_program(
            ProgramEvent::Loaded,
            numbers,
            &[name.to_bytes(), executable, arguments, folder],
        );
    }

    #[inline(never)]
    fn log_program(self, event: ProgramEvent, numbers: [u64; 3], texts: &[&[u8]]) -> Option<u64> {
        let texts = texts.iter().map(|text| &text[..text.len().min(ARGUMENT_BYTES)]);
        let texts = texts.flat_map(|text| [text.len() as u64].into_iter().chain(words(text)));
        let words = [event as u64].into_iter().chain(numbers).chain(texts);
        self.write_log(words.clone().count(), words)
    }
}
