//! The log's records about programs, from which `rlock` tells whether each one was checked.
//!
//! A record is a [`ProgramEvent`], three numbers, and then texts. A text is its length in bytes, and
//! then those bytes in words.

use super::tables::mix;

/// How much of a program's arguments is logged.
pub const ARGUMENT_BYTES: usize = 1024;

/// Added to a loaded program's image if it has a read lock on the byte of the recording's file at that
/// offset. The kernel keeps the lock until the last process of the image has unmapped the file.
pub const MARKS_USE: u64 = 1 << 32;

/// The numbers of these events are above those of any [`super::Event`].
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u64)]
pub enum ProgramEvent {
    /// A process is about to start a program. The numbers are the id of the process that it will run
    /// in or 0, its [`file_identity`] or 0, and an [`Obstacle`]. The texts are the path in the
    /// call, and for a relative one: `/dev/fd/N` if the call gave a descriptor, and the folder's path.
    Starting = 1 << 32,
    /// That call has returned. The numbers are the position of its record, and the id of the new process,
    /// or 0 if it failed.
    Started,
    /// A process has waited for its child. The numbers are the child's id, and whether it exited by itself.
    Ended,
    /// A program has mapped the recording. The numbers are its process's id, its [`file_identity`]
    /// or 0, and its image. The texts are the name that the kernel was given, the executable's path,
    /// the arguments, and the working folder.
    Loaded,
    /// The numbers are an image, and its `rlock_interpose::Verdict`.
    LeftToLibc,
    /// This image can start programs with no `Starting` record, since it lacks the preload library.
    StartsUnseen,
    /// A plug-in is being loaded so that its calls go straight to libc. The text is its path.
    Bypassing,
    /// This image has had a second thread. The text is a module's path as the loader has it, which is
    /// empty for the program.
    Threaded,
}

impl ProgramEvent {
    pub fn unpack(word: u64) -> Option<Self> {
        use ProgramEvent::*;
        let all = [Starting, Started, Ended, Loaded, LeftToLibc, StartsUnseen, Bypassing, Threaded];
        all.get(word.checked_sub(Starting as u64)? as usize).copied()
    }
}

/// What may keep a program from recording, whatever its file is. `link/environment.h` has these too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub enum Obstacle {
    None,
    /// The loader was asked only to list its libraries.
    Listing,
    /// Its address space is limited, so the recording may not fit.
    MemoryCap,
    /// Its environment leads to another recording, or another copy of the library.
    OtherCheck,
    /// The library could not be added to its environment.
    Environment,
    /// It cannot open one of those two files.
    Unreachable,
    /// The process that starts it has given up rights, or installed a sandbox.
    Confined,
}

impl Obstacle {
    pub fn unpack(word: u64) -> Self {
        use Obstacle::*;
        let all = [None, Listing, MemoryCap, OtherCheck, Environment, Unreachable];
        all.get(word as usize).copied().unwrap_or(Self::Confined)
    }
}

/// A number, never 0, that tells a file from others, and from later ones at its path.
pub fn file_identity(inode: u64, size: u64, modified: (i64, i64)) -> u64 {
    [inode, size, modified.0 as u64, modified.1 as u64].into_iter().fold(0, mix).max(1)
}
