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
    pub path: &'a [u8],
    /// The list of folders, if the call searches them.
    pub search: Option<&'a [u8]>,
    /// Whether the program will run in a new process.
    pub is_spawn: bool,
    pub obstacle: Obstacle,
}

/// A C string. Whatever does not fit is left out.
struct Text {
    bytes: [u8; ARGUMENT_BYTES + 1],
    length: usize,
}

impl Text {
    fn join(parts: &[&[u8]]) -> Self {
        let (mut bytes, parts) = ([0; ARGUMENT_BYTES + 1], parts.iter().copied().flatten());
        let length = bytes[..ARGUMENT_BYTES].iter_mut().zip(parts).map(|(to, from)| *to = *from);
        Self { length: length.count(), bytes }
    }

    /// `fill` is given a buffer and its size, and returns how much it wrote, or -1.
    fn from_call(fill: impl FnOnce(*mut u8, usize) -> c_long) -> Self {
        let mut bytes = [0; ARGUMENT_BYTES + 1];
        Self { length: fill(bytes.as_mut_ptr(), ARGUMENT_BYTES).max(0) as usize, bytes }
    }

    /// `/dev/fd/N`, and then `path` if there is one.
    fn under_descriptor(descriptor: c_int, path: &[u8]) -> Self {
        let digits: [u8; 10] = core::array::from_fn(|at| {
            b'0' + (descriptor as u32 / 10u32.pow(9 - at as u32) % 10) as u8
        });
        let zeros = digits[..9].iter().take_while(|&&digit| digit == b'0').count();
        Self::join(&[b"/dev/fd/", &digits[zeros..], if path.is_empty() { b"" } else { b"/" }, path])
    }

    fn get(&self) -> &[u8] {
        self.bytes.get(..self.length).unwrap_or_default()
    }

    fn link(&self) -> Self {
        // SAFETY: a C string, and a buffer of that size.
        Self::from_call(|to, size| unsafe {
            syscall(libc::SYS_readlinkat, AT_FDCWD, self.bytes.as_ptr(), to, size)
        })
    }

    /// The identity of the executable file at this path, or 0.
    fn program(&self) -> u64 {
        // SAFETY: a C string, and any bytes are a `stat`.
        let status = unsafe {
            let mut status: libc::stat = core::mem::zeroed();
            syscall(libc::SYS_newfstatat, AT_FDCWD, self.bytes.as_ptr(), &raw mut status, 0);
            status
        };
        let libc::stat { st_mode, st_ino, st_size, st_mtime, st_mtime_nsec, .. } = status;
        let is_program = st_mode & libc::S_IFMT == libc::S_IFREG && st_mode & 0o111 != 0;
        if is_program {
            file_identity(st_ino, st_size as u64, (st_mtime, st_mtime_nsec))
        } else {
            0
        }
    }
}

impl Start<'_> {
    fn is_under_descriptor(&self) -> bool {
        self.folder != AT_FDCWD && !self.path.starts_with(b"/")
    }

    /// The name that the kernel will be given, which the program finds as `AT_EXECFN`.
    fn name(&self) -> Text {
        if self.is_under_descriptor() {
            return Text::under_descriptor(self.folder, self.path);
        }
        let searches = !self.path.contains(&b'/') && self.obstacle != Obstacle::Confined;
        let folders = self.search.filter(|_| searches).into_iter();
        (folders.flat_map(|list| list.split(|&byte| byte == b':')))
            .map(|it| Text::join(&[it, if it.is_empty() { b"" } else { b"/" }, self.path]))
            .find(|name| name.program() != 0)
            .unwrap_or_else(|| Text::join(&[self.path]))
    }

    fn absolute(&self, name: &Text) -> Text {
        if self.is_under_descriptor() {
            let slash: &[u8] = if self.path.is_empty() { b"" } else { b"/" };
            let folder = Text::under_descriptor(self.folder, b"").link();
            return Text::join(&[folder.get(), slash, self.path]);
        }
        if name.get().starts_with(b"/") {
            return Text::join(&[name.get()]);
        }
        // SAFETY: a buffer of that size. The result counts the final zero.
        let folder = Text::from_call(|to, size| unsafe { syscall(libc::SYS_getcwd, to, size) - 1 });
        Text::join(&[folder.get(), b"/", name.get().strip_prefix(b"./").unwrap_or(name.get())])
    }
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
    /// Returns the record's position, for [`Self::note_not_started`].
    pub fn note_starting(self, start: &Start<'_>) -> Option<u64> {
        keeping_errno(|| {
            let (name, obstacle) = (start.name(), start.obstacle as u64);
            // A sandbox may kill for any system call, so make none.
            if start.obstacle == Obstacle::Confined {
                return self.log_program(
                    ProgramEvent::Starting,
                    [0, 0, obstacle],
                    &[name.get(); 2],
                );
            }
            let numbers = [if start.is_spawn { 0 } else { process() }, name.program(), obstacle];
            let path = start.absolute(&name);
            self.log_program(ProgramEvent::Starting, numbers, &[name.get(), path.get()])
        })
    }

    pub fn note_not_started(self, position: u64) {
        self.log_program(ProgramEvent::NotStarted, [position, 0, 0], &[]);
    }

    /// This program leaves some locks to libc. `verdict` says which.
    pub fn note_verdict(self, verdict: u64) {
        self.log_program(ProgramEvent::LeftToLibc, [image(), verdict, 0], &[]);
    }

    pub fn note_starts_unseen(self) {
        self.log_program(ProgramEvent::StartsUnseen, [image(), 0, 0], &[]);
    }

    pub fn note_bypassing(self, path: &[u8]) {
        let path = &path[..path.len().min(ARGUMENT_BYTES)];
        keeping_errno(|| self.log_program(ProgramEvent::Bypassing, [0; 3], &[path]));
    }

    pub fn note_threaded(self, module: &[u8]) {
        let module = &module[..module.len().min(ARGUMENT_BYTES)];
        self.log_program(ProgramEvent::Threaded, [image(), 0, 0], &[module]);
    }

    /// Runs as the program starts, before any sandbox of its own. `descriptor` is the recording's.
    #[inline(never)]
    pub(crate) fn note_loaded(self, descriptor: c_long) {
        // SAFETY: the kernel's AT_EXECFN is a C string.
        let name = unsafe { CStr::from_ptr(libc::getauxval(libc::AT_EXECFN) as _) };
        let name = Text::join(&[name.to_bytes()]);
        let executable = Text::join(&[b"/proc/self/exe"]).link();
        let arguments = Text::from_call(|to, size| {
            // SAFETY: a buffer of that size.
            let read =
                |descriptor: c_long| unsafe { syscall(libc::SYS_read, descriptor, to, size) };
            with_open(c"/proc/self/cmdline", libc::O_RDONLY, read)
        });
        let folder = Text::join(&[b"/proc/self/cwd"]).link();
        let texts = [name.get(), executable.get(), arguments.get(), folder.get()];
        self.log_program(
            ProgramEvent::Loaded,
            [process(), name.program(), image() | mark_use(descriptor)],
            &texts,
        );
    }

    fn log_program(self, event: ProgramEvent, numbers: [u64; 3], texts: &[&[u8]]) -> Option<u64> {
        let texts =
            texts.iter().flat_map(|text| [text.len() as u64].into_iter().chain(words(text)));
        let words = [event as u64].into_iter().chain(numbers).chain(texts);
        self.write_log(words.clone().count(), words)
    }
}
