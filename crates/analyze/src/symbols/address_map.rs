//! Finds the executable or library that an address is in.
//!
//! An *image* is an address space from one `exec` to the next, with its forks. The recorder numbers
//! the images and lists their mappings, so that addresses can be resolved after a process has
//! ended.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rlock_record::format::Recording;

use super::labels::bytes;
use super::module::Module;
use crate::process;

/// An unknown address in a running process makes us read its mappings again, at most this often.
const MAPPINGS_REFRESH: Duration = Duration::from_secs(1);

/// An address that is comparable between processes: relative to its module, or absolute if no
/// module is known.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Location {
    pub(super) module: Option<usize>,
    pub(super) address: u64,
}

/// Where a module's code is in one image.
struct Mapped {
    addresses: Range<u64>,
    module: usize,
    /// The address in memory minus the address in the file.
    bias: u64,
}

pub(super) struct AddressMap {
    file: &'static Recording,
    pub modules: Vec<Module>,
    images: HashMap<u64, Vec<Mapped>>,
    /// How many of the recording's mappings `images` is up to date with.
    mappings_seen: usize,
    /// When each running process's mappings were last read.
    processes: HashMap<u32, Instant>,
    /// If set, every address is looked up in this running process, whatever its image.
    only_process: Option<u32>,
}

/// The image that stands for a running process's mappings in /proc. Bit 32 tells it from the
/// recorder's images, which have 32 bits.
pub(crate) fn live_image(process: u32) -> u64 {
    1 << 32 | u64::from(process)
}

impl AddressMap {
    pub fn new(file: &'static Recording, only_process: Option<u32>) -> Self {
        let (modules, images, mappings_seen, processes) = Default::default();
        let mut this = Self { file, modules, images, mappings_seen, processes, only_process };
        if let Some(process) = only_process {
            this.read_mappings(process);
        }
        this
    }

    fn map(&mut self, path: &Path, addresses: Range<u64>, offset: u64) -> Mapped {
        let known = self.modules.iter().position(|module| module.is_listed_as(path));
        let module = known.unwrap_or_else(|| {
            self.modules.push(Module::open(path));
            self.modules.len() - 1
        });
        Mapped { bias: self.modules[module].bias(&addresses, offset), addresses, module }
    }

    /// Opens an image's modules on first use: most processes have nothing to report.
    fn load(&mut self, image: u64) {
        let mappings = self.file.mappings_in_use();
        if std::mem::replace(&mut self.mappings_seen, mappings.len()) != mappings.len() {
            self.images.retain(|image, _| image >> 32 != 0);
        }
        if self.images.contains_key(&image) {
            return;
        }
        let mut mapped = Vec::new();
        for mapping in mappings.iter().filter(|it| it.image.get() == image) {
            let Some(path) = bytes(self.file, mapping.path.get() as u16) else { continue };
            let addresses = mapping.start.get()..mapping.end.get();
            mapped.push(self.map(
                OsStr::from_bytes(&path).as_ref(),
                addresses,
                mapping.offset.get(),
            ));
        }
        self.images.insert(image, mapped);
    }

    /// Reads a running process's mappings. Keeps the previous list if it is recent, or if the
    /// process has ended.
    fn read_mappings(&mut self, process: u32) {
        if self.processes.get(&process).is_some_and(|read| read.elapsed() < MAPPINGS_REFRESH) {
            return;
        }
        let all = process::mappings(process).unwrap_or_default();
        let code = all.into_iter().filter(|it| it.is_executable() && it.inode != 0);
        let mapped = Vec::from_iter(code.map(|it| self.map(&it.path, it.addresses, it.offset)));
        if !mapped.is_empty() {
            self.images.insert(live_image(process), mapped);
        }
        self.processes.insert(process, Instant::now());
    }

    pub fn locate(&mut self, image: u64, address: u64) -> Location {
        let image = self.only_process.map_or(image, live_image);
        self.load(image);
        let find = |this: &Self| {
            let within = this.images[&image].iter().find(|mapped| {
                mapped.addresses.contains(&address)
                    || this.modules[mapped.module].contains(address.wrapping_sub(mapped.bias))
            });
            within.map(|it| Location {
                module: Some(it.module),
                address: address.wrapping_sub(it.bias),
            })
        };
        let mut found = find(self);
        if found.is_none() && image >> 32 == 1 {
            self.read_mappings(image as u32);
            found = find(self);
        }
        found.unwrap_or(Location { module: None, address })
    }
}
