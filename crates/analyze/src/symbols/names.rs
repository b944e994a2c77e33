//! Turns the recording's labels and addresses into stacks.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use rlock_record::format::{FRAMES, Kind, Recording, TEXT};
use rlock_report::model::frames::{file_name, is_in_libc};
use rlock_report::model::{Frame, Stack};

use super::address_map::{AddressMap, Location, live_image};
use super::labels::{bytes, label};
use super::script;
use super::unwind::Registers;

/// Tells the kind of a wait from the name of the innermost rlock function on the stack. The first
/// matching word decides, so the order matters.
const WAITS_BY_NAME: [(&str, Kind); 9] = [
    ("rwlock", Kind::RwLock),
    ("cond", Kind::Cond),
    ("mutex", Kind::Mutex),
    ("ticket", Kind::Ticket),
    ("sem", Kind::Semaphore),
    ("barrier", Kind::Barrier),
    ("once", Kind::Once),
    ("join", Kind::Join),
    ("group", Kind::WaitGroup),
];

/// Looks up stacks and names for one recording, and caches the files that it opens for that.
pub struct Names {
    pub(super) file: &'static Recording,
    pub(super) addresses: AddressMap,
    frames: HashMap<Location, Vec<Frame>>,
}

impl Names {
    pub fn new(file: &'static Recording) -> Self {
        Self { file, addresses: AddressMap::new(file, None), frames: HashMap::new() }
    }

    /// For a recording that was switched on from outside. That has no list of mappings, so they are
    /// read from /proc.
    pub fn of_process(file: &'static Recording, process: u32) -> Self {
        Self { file, addresses: AddressMap::new(file, Some(process)), frames: HashMap::new() }
    }

    /// The image that a stack is from, or 0.
    pub fn image(&self, stack: u16) -> u64 {
        label(self.file, stack).map_or(0, |(image, _)| image)
    }

    /// Unwinds a sleeping thread of a running process, from its stack pointer and instruction.
    pub(crate) fn unwind(
        &mut self,
        process: u32,
        memory: &File,
        stack: u64,
        instruction: u64,
    ) -> Vec<Location> {
        let read = |address| {
            let mut word = [0; 8];
            memory.read_exact_at(&mut word, address).ok().map(|()| u64::from_ne_bytes(word))
        };
        let (mut next, mut locations) =
            (Some(Registers { instruction, stack, frame: None }), Vec::new());
        while let Some(registers) = next.filter(|_| locations.len() < FRAMES) {
            let location = self.addresses.locate(live_image(process), registers.instruction);
            let tables = location.module.and_then(|module| self.addresses.modules[module].tables());
            next =
                tables.and_then(|it| it.caller(location.address.wrapping_sub(1), registers, read));
            locations.push(location);
        }
        locations
    }

    /// Symbolises a stack from [`Self::unwind`]. Returns the kind of rlock wait that it is in, if
    /// any, and its frames outside rlock.
    pub(crate) fn classify_wait(&mut self, locations: &[Location]) -> (Option<Kind>, Stack) {
        let mut stack = self.frames(locations);
        let inner = stack.iter().take_while(|frame| is_in_rlock(frame) || is_in_libc(frame));
        let ours = Vec::from_iter(inner.enumerate().filter(|(_, frame)| is_in_rlock(frame)));
        let kind = ours.iter().find_map(|(_, frame)| {
            let function = frame.function.as_ref()?.to_lowercase();
            WAITS_BY_NAME.iter().find(|(word, _)| function.contains(word)).map(|&(_, kind)| kind)
        });
        let outside = ours.last().map_or(0, |(at, _)| at + 1);
        (kind, stack.split_off(outside))
    }

    /// Resolves return addresses in an image.
    pub fn locations_at(&mut self, image: u64, addresses: &[u64]) -> Vec<Location> {
        addresses.iter().map(|&address| self.addresses.locate(image, address)).collect()
    }

    /// Resolves the return addresses of the stack with this label.
    pub fn locations(&mut self, stack: u16) -> Vec<Location> {
        let stack = label(self.file, stack).filter(|&(first, _)| first != TEXT);
        let (image, words) = stack.unwrap_or_default();
        words.iter().map(|word| self.addresses.locate(image, word.get())).collect()
    }

    fn frames(&mut self, locations: &[Location]) -> Stack {
        let mut stack = Vec::new();
        for location in locations {
            let frames = self.frames.entry(*location).or_insert_with(|| match location.module {
                Some(module) => self.addresses.modules[module].frames(location.address),
                None => match u16::try_from(location.address) {
                    Ok(label) => script::read(label, |label| bytes(self.file, label)),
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

fn is_in_rlock(frame: &Frame) -> bool {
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
