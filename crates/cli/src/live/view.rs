//! Gives access to another process's recording: by mapping the same file if we can open it, or else
//! by copying from the process's memory.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::time::Duration;
use std::{ptr, slice, thread};

use rlock_analyze::process::{self, Mapping, Task};
use rlock_core::sys::ticks;
use rlock_record::format::{HOLD_TIMES, LEASE, MAGIC, PROFILE, Recording, Word};
use rustix::fs::{SealFlags, fcntl_get_seals};
use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous};

use super::process::{Process, is_command};
use crate::message::Failure;

const SIZE: usize = size_of::<Recording>();
const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
/// With this many locks, the smallest table may be half full.
const CROWDED: usize = HOLD_TIMES / 2;

pub struct View {
    /// An empty recording, until [`Self::open`] finds the real one.
    pub file: &'static Recording,
    source: Source,
}

enum Source {
    None,
    File,
    /// The process's memory, and the recording's address there.
    Copied(File, u64),
}

/// Opens the file behind a mapping: through a descriptor of the process or of `rlock run`, or, as
/// root, through `map_files`.
fn open_file(process: u32, mapping: &Mapping) -> Option<File> {
    let commands = process::all().filter(is_command).map(|task| task.process);
    let owners = [process].into_iter().chain(commands);
    let descriptors =
        owners.flat_map(|owner| fs::read_dir(Task::any_alive(owner).path("fd"))).flatten();
    let (start, end) = (mapping.addresses.start, mapping.addresses.end);
    let itself = PathBuf::from(format!("/proc/{process}/map_files/{start:x}-{end:x}"));
    (descriptors.flatten().map(|entry| entry.path()).chain([itself]))
        .filter(|path| fs::read_link(path).is_ok_and(|target| target == mapping.path))
        .filter(|path| fs::metadata(path).is_ok_and(|status| status.ino() == mapping.inode))
        .find_map(|path| File::options().read(true).write(true).open(path).ok())
        .filter(|file| fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK)))
        .filter(|file| file.metadata().is_ok_and(|status| status.len() == SIZE as u64))
}

impl View {
    pub fn new() -> Result<Self, Failure> {
        // SAFETY: a new mapping that is never removed. A `Recording` is all atomics, so any bytes
        // are valid and others may write.
        let file = unsafe {
            let place = mmap_anonymous(ptr::null_mut(), SIZE, ACCESS, MapFlags::PRIVATE).map_err(
                |error| Failure::own(format!("cannot make room for a recording: {error}")),
            )?;
            &*place.cast::<Recording>()
        };
        file.modes.set(PROFILE);
        file.attached.set(1);
        file.lease.set(1);
        Ok(Self { file, source: Source::None })
    }

    pub fn is_open(&self) -> bool {
        !matches!(self.source, Source::None)
    }

    /// Opens the recording at `address`, or any. Returns false if the process has none.
    pub fn open(&mut self, process: &Process, address: Option<u64>) -> Result<bool, Failure> {
        let is_wanted = |it: &Mapping| address.is_none_or(|address| address == it.addresses.start);
        let mappings = process
            .mappings()
            .or_else(|failure| if process.is_alive() { Err(failure) } else { Ok(Vec::new()) })?;
        let Some(mapping) = mappings.into_iter().filter(Mapping::is_recording).find(is_wanted)
        else {
            return Ok(false);
        };
        let place = ptr::from_ref(self.file).cast_mut().cast();
        // SAFETY: as in `new`, whose mapping this replaces with a file that cannot shrink.
        let map = |file| unsafe {
            mmap(place, SIZE, ACCESS, MapFlags::SHARED | MapFlags::FIXED, file, 0)
        };
        self.source = match open_file(process.id, &mapping).map(map) {
            Some(Ok(_)) => Source::File,
            Some(Err(error)) => return Err(process.failure(&format!("cannot be read: {error}"))),
            None => Source::Copied(process.memory()?, mapping.addresses.start),
        };
        self.copy(&self.file.magic);
        if self.file.magic.get() != MAGIC {
            return Err(process.failure("records for another version of rlock: use that one"));
        }
        self.refresh();
        Ok(true)
    }

    /// If the view is a copy: the process's memory, and the address there of this part of the
    /// recording.
    fn original<T: ?Sized>(&self, part: &T) -> Option<(&File, u64)> {
        let Source::Copied(memory, address) = &self.source else { return None };
        let offset = ptr::from_ref(part).addr() - ptr::from_ref(self.file).addr();
        Some((memory, address + offset as u64))
    }

    /// Copies a part of the recording from the process. If the process has ended, the part keeps
    /// its last contents.
    fn copy<T: ?Sized>(&self, part: &T) {
        if let Some((memory, address)) = self.original(part) {
            let place = ptr::from_ref(part).cast_mut().cast();
            // SAFETY: a part of a `Recording`, which is all atomics; no other thread reads this one.
            unsafe { libc::pread(memory.as_raw_fd(), place, size_of_val(part), address as i64) };
        }
    }

    pub fn clear(&self, word: &Word) {
        self.set(word, 0);
    }

    fn set(&self, word: &Word, value: u64) {
        word.set(value);
        if let Some((memory, address)) = self.original(word) {
            // This fails only if the process has ended, and then the word no longer matters.
            let _ = memory.write_all_at(&value.to_ne_bytes(), address);
        }
    }

    /// Sets a part of the recording to zeros.
    fn zero<T>(&self, part: &T) {
        // SAFETY: a part of a `Recording`, which is all words.
        let words = unsafe {
            slice::from_raw_parts(ptr::from_ref(part).cast::<Word>(), size_of::<T>() / 8)
        };
        words.iter().for_each(|word| word.update(0));
        if let Some((memory, address)) = self.original(part) {
            // As in `set`.
            let _ = memory.write_all_at(&vec![0; size_of::<T>()], address);
        }
    }

    /// Empties the profile's tables if earlier observers have left them crowded, perhaps with locks
    /// that are long gone. It leaves them while another observer renews the lease.
    pub fn make_room(&self) {
        let file = self.file;
        if file.lock_index.claimed().count() < CROWDED {
            return;
        }
        let lease = file.lease.get();
        thread::sleep(Duration::from_nanos(lease.saturating_sub(ticks()).min(LEASE) * 3 / 2));
        self.copy(&file.lease);
        if file.lease.get() != lease {
            return;
        }
        self.zero(&file.lock_index);
        self.zero(&file.locks);
        self.zero(&file.holders);
        self.zero(&file.plans);
        self.zero(&file.row_index);
        self.zero(&file.rows);
        self.zero(&file.spin_index);
        self.zero(&file.spins);
        self.zero(&file.hold_times_used);
        self.zero(&file.hold_times);
        self.refresh_threads();
        file.threads.all().for_each(|(_, thread)| self.zero(&thread.waiting.lock));
        self.set(&file.emptied, ticks());
    }

    pub fn refresh_threads(&self) {
        self.copy(self.file.threads.keys());
        self.file.threads.all().for_each(|(_, thread)| self.copy(thread));
    }

    /// Updates the copy. Only entries in use are read, because reading a page allocates it in the
    /// process. Stacks are copied last, so that every entry's stack is there.
    pub fn refresh(&self) {
        if !matches!(self.source, Source::Copied(..)) {
            return;
        }
        let file = self.file;
        let counts =
            [&file.modes, &file.started, &file.lease, &file.attached, &file.hold_times_used];
        counts.into_iter().chain(&file.left_to_libc).for_each(|word| self.copy(word));
        self.copy(&file.dropped);
        self.refresh_threads();
        self.copy(&file.row_index);
        file.row_index.claimed().for_each(|place| self.copy(&file.rows[place]));
        self.copy(&file.spin_index);
        file.spin_index.claimed().for_each(|place| self.copy(&file.spins[place]));
        self.copy(&file.other_index);
        file.other_index.claimed().for_each(|place| self.copy(&file.other_rows[place]));
        self.copy(file.hold_times_in_use());
        self.copy(&file.thread_slots);
        self.copy(&file.wake_slots);
        let by_thread = &file.thread_rows;
        self.copy(&by_thread.dropped);
        self.copy(&by_thread.index);
        by_thread.index.claimed().for_each(|place| self.copy(&by_thread.rows[place]));
        self.copy(&file.timeline);
        self.copy(&file.lock_index);
        for place in file.lock_index.claimed() {
            self.copy(&file.locks[place]);
            self.copy(&file.holders[place]);
        }
        self.copy(&file.mappings_noted);
        self.copy(&file.mapping_index);
        file.mapping_index.claimed().for_each(|place| self.copy(&file.mappings[place]));
        self.copy(&file.labels);
    }
}
