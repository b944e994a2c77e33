//! Turns the recording's labels and addresses into stacks.

use std::collections::HashMap;

use rlock_record::format::{ANY_LAYOUT, Recording, Threads, image_of, is_text};
use rlock_report::model::frames::file_name;
use rlock_report::model::{Frame, LostNames, Stack};

use super::address_map::{AddressMap, Location};
use super::labels::{bytes, label};
use super::packages::Packages;
use super::script;

/// Looks up stacks and names for one recording, and caches the files that it opens for that.
pub struct Names {
    pub(super) file: &'static Recording,
    pub(super) addresses: AddressMap,
    frames: HashMap<Location, Vec<Frame>>,
    packages: Packages,
}

impl Names {
    pub fn new(file: &'static Recording) -> Self {
        Self {
            file,
            addresses: AddressMap::new(file, None),
            frames: HashMap::new(),
            packages: Packages::default(),
        }
    }

    /// For a recording that was switched on from outside. What that lacks is read from /proc.
    pub fn of_process(file: &'static Recording, process: u32) -> Self {
        Self {
            file,
            addresses: AddressMap::new(file, Some(process)),
            frames: HashMap::new(),
            packages: Packages::default(),
        }
    }

    /// Opens the files that the program has been seen in, while they and its processes still exist.
    pub fn open_new_modules(&mut self) {
        self.addresses.read_recording();
    }

    /// No address of this image will be asked about again.
    pub(crate) fn forget(&mut self, image: u64) {
        self.addresses.images.remove(&image);
    }

    /// The files whose names have been asked for in vain, and why.
    pub fn lost(&self) -> Vec<LostNames> {
        self.addresses.lost_names()
    }

    /// The layout that a stack is from, or 0.
    pub fn image(&self, stack: u16) -> u64 {
        label(self.file, stack).map_or(0, |(image, _)| image)
    }

    /// The image of the thread with this key, which holds only part of it. It is most often `likely`.
    pub fn image_of_thread(&self, key: u64, likely: u64) -> u64 {
        let (process, thread) = Threads::ids(key);
        let others = self.file.mappings_in_use().map(|(_, it)| image_of(it.layout.get()));
        let mut images = [likely].into_iter().chain(others);
        images.find(|&image| Threads::key(image, process, thread) == key).unwrap_or(likely)
    }

    /// Resolves return addresses in an image, where only one module has been at each.
    pub fn locations_at(&mut self, image: u64, addresses: &[u64]) -> Vec<Location> {
        self.locations_in(image | ANY_LAYOUT, addresses)
    }

    /// Resolves return addresses in a layout.
    pub fn locations_in(&mut self, layout: u64, addresses: &[u64]) -> Vec<Location> {
        addresses.iter().map(|&address| self.addresses.locate(layout, address)).collect()
    }

    /// Resolves the return addresses of the stack with this label.
    pub fn locations(&mut self, stack: u16) -> Vec<Location> {
        let stack = label(self.file, stack).filter(|&(first, _)| !is_text(first));
        let (image, words) = stack.unwrap_or_default();
        words.iter().map(|word| self.addresses.locate(image, word.get())).collect()
    }

    fn frames(&mut self, locations: &[Location]) -> Stack {
        let mut stack = Vec::new();
        for location in locations {
            let frames = self.frames.entry(*location).or_insert_with(|| match location.module {
                Some(module) => self.addresses.modules[module].frames(location.address),
                None => match u16::try_from(location.address) {
                    Ok(label) => {
                        let mut stack = script::read(label, |label| bytes(self.file, label));
                        self.packages.find_user(&mut stack);
                        stack
                    }
                    Err(_) => vec![Frame { offset: location.address, ..Frame::default() }],
                },
            });
            stack.extend_from_slice(frames);
        }
        stack
    }

    /// Symbolises a stack, and drops rlock's own frames from its inner end.
    pub fn stack(&mut self, locations: &[Location]) -> Stack {
        let mut stack = self.frames(locations);
        stack.drain(..stack.iter().take_while(|frame| is_in_rlock(frame)).count());
        stack
    }
}

pub(super) fn is_in_rlock(frame: &Frame) -> bool {
    if frame.library.is_some() {
        return false;
    }
    let is_library = |path: &String| file_name(path).starts_with("librlock");
    frame.module.as_ref().is_some_and(is_library)
        || frame.file.as_ref().is_some_and(|file| file_name(file) == "rlock.h")
        || frame
            .function
            .as_ref()
            .is_some_and(|it| it.trim_start_matches('<').starts_with("rlock_"))
}
