//! The programs of a run: those that recorded, and those that were started and never did.
//!
//! A checked process logs each program before it starts it, and a program logs itself once it has the
//! recording. So a program that is not checked is either left over here, or was started by one that is.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use rlock_core::sys::PID_BITS;
use rlock_interpose::Verdict;
use rlock_record::format::{Event, MARKS_USE, Obstacle, ProgramEvent, Threads};
use rlock_report::model::{Gap, Process};

/// A program is matched against this many of the latest starts. One that takes longer to load than
/// this many others are left over is left over too.
const MAX_AT_ONCE: usize = 4096;

/// A program that was started, and has not recorded.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Unrecorded {
    pub path: PathBuf,
    /// The `file_identity` that it had, or 0.
    pub identity: u64,
    pub obstacle: Obstacle,
    /// Its parent saw it exit by itself.
    pub has_run: bool,
}

struct Start {
    program: Unrecorded,
    /// As the kernel was given it, or without its folder if that was unknown.
    name: PathBuf,
    /// 0 if it was unknown.
    process: u64,
    /// The id by which its parent will wait for it, or 0.
    child: u64,
}

impl Start {
    /// Whether no program has recorded in its process since `time`. One may have though the start is left
    /// over: it was matched with another start of its file, or had another name.
    fn is_last(&self, time: u64, loads: &HashMap<u64, u64>) -> bool {
        loads.get(&self.child).is_none_or(|&loaded| loaded < time)
    }

    fn is_of(&self, process: u64, identity: u64, name: &Path) -> bool {
        let (ours, theirs) = (self.program.identity, identity);
        (self.name == name || (ours == 0 && name.file_name() == Some(self.name.as_os_str())))
            && match self.process {
                0 => ours == theirs || ours == 0 || theirs == 0,
                id => id == process,
            }
    }
}

struct Image {
    process: u32,
    marks_use: bool,
    executable: Arc<Path>,
    arguments: Box<[u8]>,
    /// The working folder that it started in.
    folder: PathBuf,
}

#[derive(Default)]
pub struct Programs {
    /// By their positions in the log.
    starts: BTreeMap<u64, Start>,
    images: HashMap<u64, Image>,
    executables: BTreeSet<Arc<Path>>,
    /// Each program that has had a second thread, with each of its modules.
    threaded: BTreeSet<(Arc<Path>, PathBuf)>,
    /// By process id: the position in the log at which a program last recorded there.
    loads: HashMap<u64, u64>,
    /// The processes that have forked, each as a thread's key without its thread id.
    forkers: HashSet<u64>,
    /// The gaps that programs which record have told of.
    gaps: BTreeSet<Gap>,
}

/// Splits the end of a record into its texts. A missing one is empty.
fn texts<const N: usize>(mut words: &[u64]) -> [Vec<u8>; N] {
    std::array::from_fn(|_| {
        let (&length, rest) = words.split_first().unwrap_or((&0, &[]));
        let text;
        (text, words) = rest.split_at(rest.len().min(length.div_ceil(8) as usize));
        text.iter().flat_map(|word| word.to_le_bytes()).take(length as usize).collect()
    })
}

fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

impl Programs {
    /// Applies one record of the log, if it is about a program. `time` is its position there.
    pub(super) fn note(&mut self, time: u64, words: &[u64]) {
        let &[event, first, second, third, ref rest @ ..] = words else { return };
        match ProgramEvent::unpack(event) {
            None if event == Event::Forked as u64 => _ = self.forkers.insert(second >> PID_BITS),
            None => {}
            Some(ProgramEvent::Starting) => {
                let [given, descriptor, folder] = texts(rest);
                // With `fexecve` the folder is the file itself.
                let under = |folder| match path(&given) {
                    _ if given.is_empty() => path(folder).into(),
                    given => path(folder).join(given),
                };
                let (name, path) = (under(&descriptor), under(&folder).components().collect());
                let obstacle = Obstacle::unpack(third);
                let program = Unrecorded { path, identity: second, obstacle, has_run: false };
                self.starts.insert(time, Start { program, name, process: first, child: first });
            }
            Some(ProgramEvent::Started) if second == 0 => _ = self.starts.remove(&first),
            Some(ProgramEvent::Started) => {
                _ = self.starts.get_mut(&first).map(|it| it.child = second)
            }
            Some(ProgramEvent::Ended) => {
                let mut latest = self.starts.iter_mut().rev().take(MAX_AT_ONCE);
                if let Some((&time, start)) = latest.find(|(_, it)| it.child == first) {
                    start.program.has_run = second != 0 && start.is_last(time, &self.loads);
                    start.child = 0;
                }
            }
            Some(ProgramEvent::Loaded) => {
                self.loads.insert(first, time);
                self.loaded(first, second, third, texts(rest));
            }
            Some(ProgramEvent::LeftToLibc) => {
                self.gaps.extend(crate::routing::gaps(&self.executable(first), Verdict(second)));
            }
            Some(ProgramEvent::StartsUnseen) => {
                let what =
                    "lacks the preload library, so any programs that it started went uncounted";
                self.gaps.insert(Gap::in_program(&self.executable(first), what));
            }
            Some(ProgramEvent::Bypassing) => {
                let [path] = texts(rest);
                let what = "was opened with RTLD_DEEPBIND or dlmopen, so its locks bypass rlock";
                self.gaps.insert(Gap::in_program(&String::from_utf8_lossy(&path), what));
            }
            Some(ProgramEvent::Threaded) => {
                let ([module], Some(image)) = (texts(rest), self.images.get(&first)) else {
                    return;
                };
                let module = if module.is_empty() { &image.executable } else { path(&module) };
                self.threaded.insert((image.executable.clone(), image.folder.join(module)));
            }
        }
    }

    fn loaded(&mut self, process: u64, identity: u64, image: u64, texts: [Vec<u8>; 4]) {
        let [name, executable, arguments, folder] = texts;
        let (image, marks_use) = (image & !MARKS_USE, image & MARKS_USE != 0);
        // Each copy of the library in a program logs it.
        if self.images.get(&image).is_some_and(|it| u64::from(it.process) == process) {
            return;
        }
        let mut latest = self.starts.iter().rev().take(MAX_AT_ONCE);
        if let Some((&time, _)) = latest.find(|(_, it)| it.is_of(process, identity, path(&name))) {
            self.starts.remove(&time);
        }
        let known = self.executables.get(path(&executable)).cloned();
        let executable = known.unwrap_or_else(|| path(&executable).into());
        self.executables.insert(executable.clone());
        let (process, arguments, folder) = (process as u32, arguments.into(), path(&folder).into());
        self.images.insert(image, Image { process, marks_use, executable, arguments, folder });
    }

    fn executable(&self, image: u64) -> String {
        self.images
            .get(&image)
            .map_or("a program".into(), |it| it.executable.to_string_lossy().into())
    }

    pub(super) fn gaps(&self) -> impl Iterator<Item = Gap> {
        self.gaps.iter().cloned()
    }

    /// The process that this image started in.
    pub(super) fn process(&self, image: u64) -> Option<Process> {
        let Image { process, arguments, .. } = self.images.get(&image)?;
        let words = arguments.strip_suffix(b"\0").unwrap_or(arguments).split(|&byte| byte == 0);
        Some(Process {
            id: *process,
            forked: self.forkers.contains(&(Threads::key(image, *process, 0) >> PID_BITS)),
            command: words.map(|word| String::from_utf8_lossy(word).into()).collect(),
        })
    }

    pub(super) fn marks_use(&self, image: u64) -> bool {
        self.images.get(&image).is_some_and(|it| it.marks_use)
    }

    /// `exited` is the first process, if it exited by itself. No recorded process waits for that one.
    pub fn unrecorded(&self, exited: Option<u32>) -> BTreeSet<Unrecorded> {
        let unrecorded = |(&time, start): (_, &Start)| {
            let has_exited = exited.map(u64::from) == Some(start.child);
            let has_run = start.program.has_run || (has_exited && start.is_last(time, &self.loads));
            Unrecorded { has_run, ..start.program.clone() }
        };
        self.starts.iter().map(unrecorded).collect()
    }

    /// The files of the programs that recorded.
    pub fn executables(&self) -> impl Iterator<Item = &Path> {
        self.executables.iter().map(|path| &**path)
    }

    /// The file of each program that had a second thread, with that of each of its modules.
    pub fn threaded(&self) -> impl Iterator<Item = (&Path, &Path)> {
        self.threaded.iter().map(|(program, module)| (&**program, &**module))
    }

    pub fn has_recorded(&self, process: u32) -> bool {
        self.loads.contains_key(&process.into())
    }
}
