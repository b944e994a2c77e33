//! Names a lock: by the name that the user gave it, by its static variable, or by where it was
//! first used.

use rlock_record::format::{Kind, What, image_of, late_name_key};
use rlock_report::model::frames::{file_name, is_in_libc, skip_wrappers};
use rlock_report::model::{Frame, Lock, NamedBy};

use super::address_map::Location;
use super::labels::text;
use super::names::Names;
use super::script;

/// What a lock's name comes from. The profile adds up the locks for which this is equal.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Naming {
    User(String),
    Static(Location),
    FirstUse(Vec<Location>),
}

impl Names {
    fn text(&self, label: u16) -> Option<String> {
        text(self.file, label)
    }

    /// A name that an interpreter gave the lock after its first use.
    fn late_name(&self, address: u64, what: What) -> Option<String> {
        let labels = &self.file.labels;
        let words = labels.get(labels.find(late_name_key(address, what.label), 1)?)?;
        self.text(words.last()?.get() as u16)
    }

    /// The name of the static variable at this address.
    pub(crate) fn variable(&mut self, image: u64, address: u64) -> Option<String> {
        let Location { module, address } = self.addresses.locate(image, address);
        self.symbol(module?, address)
    }

    fn symbol(&self, module: usize, address: u64) -> Option<String> {
        Some(match self.addresses.modules[module].symbol(address)? {
            (symbol, 0) => symbol,
            (symbol, offset) => format!("{symbol}+{offset:#x}"),
        })
    }

    pub fn naming(&mut self, image: u64, address: u64, what: What) -> Naming {
        let name = self.text(what.label).or_else(|| self.late_name(address, what));
        // A static lock's module is the one that was there at its first use.
        let origin = self.image(what.label);
        let layout = if image_of(origin) == image_of(image) { origin } else { image };
        match (name, self.addresses.locate(layout, address)) {
            (Some(name), _) => Naming::User(name),
            (None, location) if location.module.is_some() => Naming::Static(location),
            _ => Naming::FirstUse(self.locations(what.label)),
        }
    }

    /// Describes a lock for the report.
    pub fn lock(&mut self, image: u64, address: u64, what: What) -> Lock {
        let origin = self.locations(what.label);
        let mut first_used = self.stack(&origin);
        let (class, attribute) = script::take_class(&mut first_used);
        // `Queue.mutex` would say less than the user's line that made the queue.
        let attribute =
            attribute.filter(|_| first_used.first().is_some_and(|it| it.library == Some(false)));
        let (name, named_by) = match self.naming(image, address, what) {
            Naming::User(name) => (name, NamedBy::User),
            Naming::Static(Location { module: Some(module), address }) => {
                let file = self.addresses.modules[module].path();
                match self.symbol(module, address) {
                    Some(symbol) => (symbol, NamedBy::Symbol),
                    None => (format!("{}+{address:#x}", file_name(&file)), NamedBy::Offset),
                }
            }
            _ => match attribute.or_else(|| describe_first_use(&first_used)) {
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

pub(crate) fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Mutex => "mutex",
        Kind::RwLock => "rwlock",
        Kind::Spin => "spin_lock",
        Kind::Ticket => "ticket_lock",
        Kind::FutexMutex => "futex_mutex",
        Kind::Any => "rlock_any",
        Kind::Cond => "cond",
        Kind::Semaphore => "semaphore",
        Kind::Barrier => "barrier",
        Kind::Once => "once",
        Kind::Join => "join",
        Kind::WaitGroup => "waitgroup",
        Kind::Event => "event",
        Kind::Queue => "queue",
        Kind::CondDestroy => "cond_destroy",
    }
}

/// Names a lock after the code that first used it. If that is only an offset in a stripped file,
/// adds the nearest caller that has a name.
fn describe_first_use(whole: &[Frame]) -> Option<String> {
    let stack = skip_wrappers(whole);
    let name = format!("first used in {}", stack.first()?.describe());
    // One line of Python may create locks in several libraries, so the name includes the library.
    if let Frame { library: Some(true), module: Some(library), .. } = &whole[0] {
        return Some(format!("{name}, by {library}"));
    }
    let mut own = stack.iter().take_while(|frame| !is_in_libc(frame));
    Some(match own.position(|frame| frame.function.is_some()) {
        Some(at @ 1..) => format!("{name}, under {}", stack[at].describe()),
        _ => name,
    })
}
