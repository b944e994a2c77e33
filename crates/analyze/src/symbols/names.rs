//! Turns the recording's labels and addresses into stacks and names.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rlock_record::format::{FRAMES, Kind, Recording, TEXT, What, Word, late_name_key};

use super::module::Module;
use super::script;
use super::unwind::Registers;
use crate::process;
use rlock_report::model::frames::{file_name, is_libcs, past_wrappers};
use rlock_report::model::{Frame, Lock, NamedBy, Stack};

/// A running process's mappings are read again after this, if an address is in none of them.
const MAPPINGS_AGE: Duration = Duration::from_secs(1);

/// Words in the names of rlock's own functions, and the wait that each shows. The first that fits
/// the innermost function counts.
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

/// An address in a form that is the same in every process: in a module, if one is known.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Spot {
    module: Option<usize>,
    address: u64,
}

/// What a lock is known by. The profile adds up locks that have the same.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Naming {
    User(String),
    Static(Spot),
    FirstUse(Vec<Spot>),
}

struct Mapped {
    addresses: Range<u64>,
    module: usize,
    bias: u64,
}

pub struct Names {
    file: &'static Recording,
    modules: Vec<Module>,
    images: HashMap<u64, Vec<Mapped>>,
    frames: HashMap<Spot, Vec<Frame>>,
    /// How many of the recording's mappings `images` is up to date with.
    mappings_seen: usize,
    /// When each running process's mappings were read.
    processes: HashMap<u32, Instant>,
    /// The process whose mappings serve for every image.
    only_process: Option<u32>,
}

impl Names {
    pub fn new(file: &'static Recording) -> Self {
        let (modules, images, frames, mappings_seen, processes, only_process) = Default::default();
        Self { file, modules, images, frames, mappings_seen, processes, only_process }
    }

    /// For a recording that an observer asked for, in which the program notes no mappings.
    pub fn of_process(file: &'static Recording, process: u32) -> Self {
        let mut this = Self { only_process: Some(process), ..Self::new(file) };
        this.read_mappings(process);
        this
    }

    fn text(&self, label: u16) -> Option<String> {
        Some(String::from_utf8_lossy(&bytes(self.file, label)?).into())
    }

    /// A name that an interpreter gave the lock after its first use.
    fn late_name(&self, address: u64, what: What) -> Option<String> {
        let labels = &self.file.labels;
        let words = labels.get(labels.find(late_name_key(address, what.label), 1)?)?;
        self.text(words.last()?.get() as u16)
    }

    /// The image that a stack is from, or 0.
    pub fn image(&self, stack: u16) -> u64 {
        label(self.file, stack).map_or(0, |(image, _)| image)
    }

    /// Stands for a running process's mappings. The recorder's own images have 32 bits.
    pub(crate) fn image_of(&self, process: u32) -> u64 {
        1 << 32 | u64::from(process)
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

    /// Keeps the old ones if they are recent, or the process has gone.
    fn read_mappings(&mut self, process: u32) {
        if self.processes.get(&process).is_some_and(|read| read.elapsed() < MAPPINGS_AGE) {
            return;
        }
        let all = process::mappings(process).unwrap_or_default();
        let code = all.into_iter().filter(|it| it.rights.contains('x') && it.inode != 0);
        let mapped = Vec::from_iter(code.map(|it| self.map(&it.path, it.addresses, it.offset)));
        if !mapped.is_empty() {
            self.images.insert(self.image_of(process), mapped);
        }
        self.processes.insert(process, Instant::now());
    }

    fn spot(&mut self, image: u64, address: u64) -> Spot {
        let image = self.only_process.map_or(image, |process| self.image_of(process));
        self.load(image);
        let find = |this: &Self| {
            let within = this.images[&image].iter().find(|mapped| {
                mapped.addresses.contains(&address)
                    || this.modules[mapped.module].contains(address.wrapping_sub(mapped.bias))
            });
            within
                .map(|it| Spot { module: Some(it.module), address: address.wrapping_sub(it.bias) })
        };
        let mut found = find(self);
        if found.is_none() && image >> 32 == 1 {
            self.read_mappings(image as u32);
            found = find(self);
        }
        found.unwrap_or(Spot { module: None, address })
    }

    /// The stack of a thread that is asleep in a running process.
    pub(crate) fn unwind(
        &mut self,
        process: u32,
        memory: &File,
        stack: u64,
        instruction: u64,
    ) -> Vec<Spot> {
        let read = |address| {
            let mut word = [0; 8];
            memory.read_exact_at(&mut word, address).ok().map(|()| u64::from_ne_bytes(word))
        };
        let (mut next, mut spots) =
            (Some(Registers { instruction, stack, frame: None }), Vec::new());
        while let Some(registers) = next.filter(|_| spots.len() < FRAMES) {
            let spot = self.spot(self.image_of(process), registers.instruction);
            let tables = spot.module.and_then(|module| self.modules[module].tables());
            next = tables.and_then(|it| it.caller(spot.address.wrapping_sub(1), registers, read));
            spots.push(spot);
        }
        spots
    }

    /// For a stack from [`Self::unwind`]: which of rlock's waits it is in, and the frames from the
    /// first outside rlock.
    pub(crate) fn sleepers_stack(&mut self, spots: &[Spot]) -> (Option<Kind>, Stack) {
        let mut stack = self.frames(spots);
        let inner = stack.iter().take_while(|frame| is_rlocks(frame) || is_libcs(frame));
        let ours = Vec::from_iter(inner.enumerate().filter(|(_, frame)| is_rlocks(frame)));
        let kind = ours.iter().find_map(|(_, frame)| {
            let function = frame.function.as_ref()?.to_lowercase();
            WAITS_BY_NAME.iter().find(|(word, _)| function.contains(word)).map(|&(_, kind)| kind)
        });
        let outside = ours.last().map_or(0, |(at, _)| at + 1);
        (kind, stack.split_off(outside))
    }

    pub fn spots_at(&mut self, image: u64, addresses: &[u64]) -> Vec<Spot> {
        addresses.iter().map(|&address| self.spot(image, address)).collect()
    }

    pub fn spots(&mut self, stack: u16) -> Vec<Spot> {
        let stack = label(self.file, stack).filter(|&(first, _)| first != TEXT);
        let (image, words) = stack.unwrap_or_default();
        words.iter().map(|word| self.spot(image, word.get())).collect()
    }

    fn frames(&mut self, spots: &[Spot]) -> Stack {
        let mut stack = Vec::new();
        for spot in spots {
            let frames = self.frames.entry(*spot).or_insert_with(|| match spot.module {
                Some(module) => self.modules[module].frames(spot.address),
                None => match u16::try_from(spot.address) {
                    Ok(label) => script::read(label, |label| bytes(self.file, label)),
                    Err(_) => vec![Frame { offset: spot.address, ..Frame::default() }],
                },
            });
            stack.extend_from_slice(frames);
        }
        stack
    }

    /// The frames, from the first that is outside rlock.
    pub fn stack(&mut self, spots: &[Spot]) -> Stack {
        let mut stack = self.frames(spots);
        stack.drain(..stack.iter().take_while(|frame| is_rlocks(frame)).count());
        stack
    }

    /// The name of the static variable at this address.
    pub(crate) fn variable(&mut self, image: u64, address: u64) -> Option<String> {
        let Spot { module, address } = self.spot(image, address);
        self.symbol(module?, address)
    }

    fn symbol(&self, module: usize, address: u64) -> Option<String> {
        Some(match self.modules[module].symbol(address)? {
            (symbol, 0) => symbol,
            (symbol, offset) => format!("{symbol}+{offset:#x}"),
        })
    }

    pub fn naming(&mut self, image: u64, address: u64, what: What) -> Naming {
        let name = self.text(what.label).or_else(|| self.late_name(address, what));
        match (name, self.spot(image, address)) {
            (Some(name), _) => Naming::User(name),
            (None, spot) if spot.module.is_some() => Naming::Static(spot),
            _ => Naming::FirstUse(self.spots(what.label)),
        }
    }

    pub fn lock(&mut self, image: u64, address: u64, what: What) -> Lock {
        let origin = self.spots(what.label);
        let mut first_used = self.stack(&origin);
        let class = first_used.first().and_then(script::class_of).map(String::from);
        first_used.drain(..usize::from(class.is_some()));
        let (name, named_by) = match self.naming(image, address, what) {
            Naming::User(name) => (name, NamedBy::User),
            Naming::Static(Spot { module: Some(module), address }) => {
                let file = self.modules[module].path();
                match self.symbol(module, address) {
                    Some(symbol) => (symbol, NamedBy::Symbol),
                    None => (format!("{}+{address:#x}", file_name(&file)), NamedBy::Offset),
                }
            }
            _ => match describe_first_use(&first_used) {
                Some(name) => (name, NamedBy::FirstUse),
                None => (format!("{address:#x}"), NamedBy::Address),
            },
        };
        Lock {
            name,
            named_by,
            kind: class.unwrap_or(kind_name(what.kind).into()),
            address,
            first_used,
        }
    }
}

fn label(file: &Recording, label: u16) -> Option<(u64, &[Word])> {
    let (first, rest) = file.labels.get(usize::from(label).checked_sub(1)?)?.split_first()?;
    Some((first.get(), rest))
}

fn bytes(file: &Recording, text: u16) -> Option<Vec<u8>> {
    let (_, words) = label(file, text).filter(|&(first, _)| first == TEXT)?;
    let bytes = words.iter().flat_map(|word| word.get().to_le_bytes());
    let bytes: Vec<u8> = bytes.take_while(|&byte| byte != 0).collect();
    (!bytes.is_empty()).then_some(bytes)
}

/// If Python ran: whether its own locks were recorded. Otherwise only the interpreter's were.
pub(crate) fn python_in(file: &Recording) -> Option<bool> {
    let is_python = |path: Vec<u8>| {
        let path = String::from_utf8_lossy(&path);
        let rest = file_name(&path).trim_start_matches("lib").strip_prefix("python");
        rest.is_some_and(|rest| !rest.starts_with(|next: char| !next.is_ascii_digit()))
    };
    let mut paths =
        file.mappings_in_use().iter().filter_map(|it| bytes(file, it.path.get() as u16));
    let is_seen = file.sees_python.get() != 0;
    (is_seen || paths.any(is_python)).then_some(is_seen)
}

pub(crate) fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Mutex => "mutex",
        Kind::RwLock => "rwlock",
        Kind::Spin => "spin_lock",
        Kind::Ticket => "ticket_lock",
        Kind::FutexMutex => "futex_mutex",
        Kind::Cond => "cond",
        Kind::Semaphore => "semaphore",
        Kind::Barrier => "barrier",
        Kind::Once => "once",
        Kind::Join => "join",
        Kind::WaitGroup => "waitgroup",
        Kind::Event => "event",
        Kind::Queue => "queue",
    }
}

/// An offset in a stripped file says little, so the nearest caller with a name follows it.
fn describe_first_use(whole: &[Frame]) -> Option<String> {
    let stack = past_wrappers(whole);
    let name = format!("first used in {}", stack.first()?.describe());
    // One line of Python may have several libraries make locks.
    if let Frame { library: Some(true), module: Some(library), .. } = &whole[0] {
        return Some(format!("{name}, by {library}"));
    }
    let mut own = stack.iter().take_while(|frame| !is_libcs(frame));
    Some(match own.position(|frame| frame.function.is_some()) {
        Some(at @ 1..) => format!("{name}, under {}", stack[at].describe()),
        _ => name,
    })
}

fn is_rlocks(frame: &Frame) -> bool {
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
