//! Finds the executable or library that an address is in.
//!
//! The recorder lists each module under a *layout*; see [`rlock_record::format::layout`]. So an
//! address can be resolved after its process has ended, or its module was unloaded. A running
//! process's addresses can also be resolved from /proc.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rlock_record::format::{ANY_LAYOUT, Mapping, Recording, image_of};
use rlock_report::model::{Loss, LostNames};

use super::labels::bytes;
use super::module::Module;
use super::origin::{Noted, Origin};
use crate::process;

/// A running process's mappings are read again once they are this old.
const MAPPINGS_REFRESH: Duration = Duration::from_secs(1);
/// The first modules' files stay open, so that they outlast a deletion. Descriptors are limited.
const MAX_OPEN_FILES: usize = 256;
/// Tells [`live_image`] from the recorder's layouts.
const LIVE: u64 = 1 << 63;

/// An address that is comparable between processes: relative to its module, or absolute if no
/// module is known.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Location {
    pub(super) module: Option<usize>,
    pub(super) address: u64,
}

/// Where a module is in one process.
pub(super) struct Mapped {
    addresses: Range<u64>,
    module: usize,
    /// The address in memory minus the address in the file.
    bias: u64,
}

impl Mapped {
    fn locate(&self, address: u64) -> Location {
        Location { module: Some(self.module), address: address.wrapping_sub(self.bias) }
    }
}

pub(super) struct AddressMap {
    file: &'static Recording,
    pub modules: Vec<Module>,
    /// The recording's mappings by their image, each with its layout.
    pub images: HashMap<u64, Vec<(u64, Mapped)>>,
    /// The recording's count of mappings at the last reading, and the key that was read at each place.
    mappings_noted: u64,
    keys_read: HashMap<usize, u64>,
    /// Each module, by its path and build id.
    by_name: HashMap<(PathBuf, Option<String>), Vec<usize>>,
    /// The modules that were found by build id, by the texts of their mappings.
    by_texts: HashMap<[Vec<u8>; 3], usize>,
    /// The modules of running processes, by their path and inode in /proc.
    by_inode: HashMap<(PathBuf, u64), usize>,
    /// Each running process's mappings, and when they were read.
    processes: HashMap<u32, (Instant, Vec<Mapped>)>,
    /// The running process that the recording is of, to ask about addresses that it does not list.
    only_process: Option<u32>,
    /// The modules that shared an address which could not be told to belong to one of them.
    confused: BTreeSet<usize>,
}

/// The image that stands for a running process's mappings in /proc.
pub(crate) fn live_image(process: u32) -> u64 {
    LIVE | u64::from(process)
}

impl AddressMap {
    pub fn new(file: &'static Recording, only_process: Option<u32>) -> Self {
        let (modules, images, mappings_noted, keys_read) = Default::default();
        let (by_name, by_texts, by_inode, processes, confused) = Default::default();
        let mut this = Self {
            file,
            modules,
            images,
            mappings_noted,
            keys_read,
            by_name,
            by_texts,
            by_inode,
            processes,
            only_process,
            confused,
        };
        if let Some(process) = only_process {
            this.read_process(process);
        }
        this
    }

    fn add(&mut self, origin: Origin) -> usize {
        let module = Module::open(origin, self.modules.len() < MAX_OPEN_FILES);
        let namesakes = self.by_name.entry(module.name()).or_default();
        namesakes
            .iter()
            .copied()
            .find(|&at| self.modules[at].can_serve_for(&module))
            .unwrap_or_else(|| {
                namesakes.push(self.modules.len());
                self.modules.push(module);
                self.modules.len() - 1
            })
    }

    /// Finds the files of the mappings that are new in the recording.
    pub fn read_recording(&mut self) {
        let (file, noted) = (self.file, self.file.mappings_noted.get());
        if std::mem::replace(&mut self.mappings_noted, noted) == noted {
            return;
        }
        for (place, mapping) in file.mappings_in_use() {
            let (key, layout) = (file.mapping_index.key(place), mapping.layout.get());
            if self.keys_read.insert(place, key) == Some(key) {
                continue;
            }
            let (addresses, bias) = (mapping.start.get()..mapping.end.get(), mapping.bias.get());
            let Some(module) = self.noted_module(mapping) else { continue };
            let mapped = Mapped { addresses, module, bias };
            self.images.entry(image_of(layout)).or_default().push((layout, mapped));
        }
    }

    /// `None` if its path is unknown.
    fn noted_module(&mut self, mapping: &Mapping) -> Option<usize> {
        let texts = mapping.labels().map(|it| bytes(self.file, it).unwrap_or_default());
        if let Some(&module) = self.by_texts.get(&texts) {
            return Some(module);
        }
        let [name, folder, build_id] = texts.clone();
        let folder = if name.contains(&b'/') { &folder[..] } else { &[] };
        let path = Path::new(OsStr::from_bytes(folder)).join(OsStr::from_bytes(&name));
        let build_id = String::from_utf8(build_id).ok().filter(|id| !id.is_empty());
        let has_id = build_id.is_some();
        let noted =
            Noted { build_id, shape: mapping.shape.get(), started_ns: mapping.started_ns.get() };
        let process = self.only_process.unwrap_or(mapping.process.get() as u32);
        let origin = Origin::noted(&path, process, mapping.start.get(), noted);
        let module = (!origin.path.as_os_str().is_empty()).then(|| self.add(origin))?;
        // If the file was not found, another process may yet lead to it.
        if has_id && self.modules[module].is_found() {
            self.by_texts.insert(texts, module);
        }
        Some(module)
    }

    /// Reads a running process's mappings. Keeps the previous list if it is recent, or if the
    /// process has ended.
    fn read_process(&mut self, process: u32) {
        if self.processes.get(&process).is_some_and(|it| it.0.elapsed() < MAPPINGS_REFRESH) {
            return;
        }
        let (all, mut list) = (process::mappings(process).unwrap_or_default(), Vec::new());
        for code in all.into_iter().filter(|it| it.is_executable() && it.inode != 0) {
            let key = (code.path.clone(), code.inode);
            let known = self.by_inode.get(&key).copied();
            let module = known.unwrap_or_else(|| self.add(Origin::mapped(process, &code)));
            self.by_inode.insert(key, module);
            let (addresses, bias) = self.modules[module].extent(code.addresses, code.offset);
            list.push(Mapped { addresses, module, bias });
        }
        let old = self.processes.remove(&process).filter(|_| list.is_empty());
        self.processes.insert(process, (Instant::now(), old.map_or(list, |(_, old)| old)));
    }

    fn locate_live(&mut self, process: u32, address: u64) -> Option<Location> {
        self.read_process(process);
        let mut all = self.processes[&process].1.iter();
        all.find(|it| it.addresses.contains(&address)).map(|it| it.locate(address))
    }

    /// `None` unless the layout's mappings agree on what is at the address.
    fn locate_noted(&mut self, layout: u64, address: u64) -> Option<Location> {
        self.read_recording();
        let image = image_of(layout);
        let applies = |other: u64| other == image || other == layout || layout & ANY_LAYOUT != 0;
        let around = (self.images.get(&image)?.iter())
            .filter(|(other, mapped)| applies(*other) && mapped.addresses.contains(&address));
        let mut found = BTreeSet::from_iter(around.map(|(_, mapped)| mapped.locate(address)));
        if found.len() > 1 {
            self.confused.extend(found.iter().filter_map(|it| it.module));
            return None;
        }
        found.pop_first()
    }

    pub fn locate(&mut self, layout: u64, address: u64) -> Location {
        let found = match layout & LIVE {
            0 => (self.locate_noted(layout, address))
                .or_else(|| self.locate_live(self.only_process?, address)),
            _ => self.locate_live(layout as u32, address),
        };
        found.unwrap_or(Location { module: None, address })
    }

    /// The modules whose names were asked for and could not be given.
    pub fn lost_names(&self) -> Vec<LostNames> {
        let lost = self.modules.iter().enumerate().filter_map(|(at, module)| {
            let confusion = self.confused.contains(&at).then_some(Loss::Unloaded);
            Some((module.path(), module.loss().or(confusion)?))
        });
        let lost = BTreeSet::from_iter(lost).into_iter();
        lost.map(|(module, cause)| LostNames { module, cause }).collect()
    }
}
