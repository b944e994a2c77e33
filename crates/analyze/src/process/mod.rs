//! What /proc says of a running process and its threads.

use std::collections::HashSet;
use std::ffi::{OsStr, c_long};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rlock_record::format::{FILE_NAME, Recording, Threads};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Task {
    pub process: u32,
    pub thread: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// Or ready to run, stopped, or gone.
    Awake,
    InFutex {
        address: u64,
        stack_pointer: u64,
        instruction: u64,
    },
    /// In this system call; -1 for a page fault.
    InCall(c_long),
    /// The kernel will not say in what.
    Asleep,
}

/// A line of /proc/PID/maps.
pub struct Mapping {
    pub addresses: Range<u64>,
    pub rights: String,
    pub offset: u64,
    pub inode: u64,
    pub path: PathBuf,
}

impl Mapping {
    pub fn is_recording(&self) -> bool {
        let name = self.path.as_os_str().as_bytes().strip_prefix(b"/memfd:");
        name.is_some_and(|name| name.starts_with(FILE_NAME.to_bytes()))
    }
}

fn numbers_in(folder: &str) -> Vec<u32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

pub fn processes() -> Vec<u32> {
    numbers_in("/proc")
}

pub fn of(process: u32) -> Vec<Task> {
    let threads = numbers_in(&format!("/proc/{process}/task"));
    threads.into_iter().map(|thread| Task { process, thread }).collect()
}

/// Fails unless we could attach a debugger.
pub fn memory(process: u32) -> io::Result<File> {
    File::open(Task::of(process).path("mem"))
}

pub(crate) fn in_recorded_waits(file: &Recording) -> HashSet<Task> {
    let waiting = file.threads.all().filter(|(_, thread)| thread.waiting.since.get() != 0);
    waiting
        .map(|(key, _)| Threads::ids(key))
        .map(|(process, thread)| Task { process, thread })
        .collect()
}

pub fn mappings(process: u32) -> io::Result<Vec<Mapping>> {
    let parse = |line: &[u8]| {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut text = || str::from_utf8(fields.next()?).ok();
        let (range, rights, offset, _, inode) = (text()?, text()?, text()?, text()?, text()?);
        let (hex, (start, end)) = (|it| u64::from_str_radix(it, 16).ok(), range.split_once('-')?);
        Some(Mapping {
            addresses: hex(start)?..hex(end)?,
            rights: rights.into(),
            offset: hex(offset)?,
            inode: inode.parse().ok()?,
            path: OsStr::from_bytes(fields.next().unwrap_or_default().trim_ascii_start()).into(),
        })
    };
    let text = fs::read(Task::of(process).path("maps"))?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

impl Task {
    /// A thread to ask about the process: the first, unless that has ended before the others.
    pub fn of(process: u32) -> Self {
        let first = Self { process, thread: process };
        if first.is_alive() {
            return first;
        }
        of(process).into_iter().find(|task| task.is_alive()).unwrap_or(first)
    }

    pub fn path(self, file: &str) -> String {
        format!("/proc/{}/task/{}/{file}", self.process, self.thread)
    }

    fn read(self, file: &str) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.path(file))?).into())
    }

    pub fn name(self) -> Option<String> {
        Some(self.read("comm").ok()?.strip_suffix('\n')?.into())
    }

    /// A field of `stat`, numbered as in proc(5), from the third on.
    fn field(self, number: usize) -> Option<String> {
        let line = self.read("stat").ok()?;
        Some(line.rsplit_once(") ")?.1.split(' ').nth(number - 3)?.into())
    }

    pub fn is_alive(self) -> bool {
        self.field(3).is_some_and(|state| !matches!(&*state, "Z" | "X"))
    }

    /// In clock ticks since the machine started.
    pub fn started(self) -> Option<u64> {
        self.field(22)?.parse().ok()
    }

    pub fn parent(self) -> Option<u32> {
        self.field(4)?.parse().ok()
    }

    pub(crate) fn children(self) -> Vec<u32> {
        let list = self.read("children").unwrap_or_default();
        list.split_whitespace().filter_map(|child| child.parse().ok()).collect()
    }

    pub fn state(self) -> State {
        let Ok(line) = self.read("syscall") else {
            let is_asleep = self.field(3).is_some_and(|state| matches!(&*state, "S" | "D"));
            return if is_asleep { State::Asleep } else { State::Awake };
        };
        // The call's number and arguments, the stack pointer, and the instruction; or "running".
        let mut words = line.split_whitespace();
        let Some(Ok(number)) = words.next().map(str::parse) else { return State::Awake };
        let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        match words.filter_map(hex).collect::<Vec<_>>()[..] {
            [.., 0, 0] => State::Awake,
            [address, .., stack_pointer, instruction] if number == libc::SYS_futex => {
                State::InFutex { address, stack_pointer, instruction }
            }
            _ => State::InCall(number),
        }
    }
}
