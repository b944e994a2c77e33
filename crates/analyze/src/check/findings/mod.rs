//! Turns what the checker found into the report's findings: adds names and stacks, merges repeats,
//! and applies the suppressions.

mod cycles;
mod hangs;
mod list;
mod misuses;

use std::collections::{BTreeSet, HashSet};

use rlock_record::format::{self, Access, What};
use rlock_report::model::Use;

use super::history::History;
use super::order::Acceptance;
use super::suppressions::Suppressions;
use crate::symbols::{Location, Names, Naming};
use list::List;
pub use list::{Item, MAX_STEPS};

pub struct Findings<'a> {
    names: &'a mut Names,
    suppressions: &'a Suppressions,
    /// For the process of each use, and the stacks that have no label.
    pub history: Option<&'a History>,
    pub shown: List,
    pub suppressed: List,
    /// The suppression entries that would accept `shown`, with a comment for each hang, which gets
    /// none.
    pub entries: BTreeSet<String>,
    /// The addresses and serials of the locks in each reported deadlock. The cycle in their order
    /// is not reported as well.
    deadlocked: HashSet<BTreeSet<(u64, u32)>>,
}

impl<'a> Findings<'a> {
    pub fn new(names: &'a mut Names, suppressions: &'a Suppressions) -> Self {
        let (shown, suppressed, entries, deadlocked) = Default::default();
        Self { names, suppressions, history: None, shown, suppressed, entries, deadlocked }
    }

    /// What the name of a recorded use's lock comes from.
    fn naming(&mut self, format::Use { address, what, stack }: format::Use) -> Naming {
        let logged = self.history.and_then(|it| it.stacks.get(stack));
        let image = logged.map_or_else(|| self.names.image(stack as u16), |(layout, _)| layout);
        self.names.naming(image, address, what)
    }

    /// Adds the lock's name and the symbolised stack to a recorded use.
    fn named(&mut self, format::Use { address, what, stack }: format::Use) -> Use {
        let (image, locations) = match self.history.and_then(|it| it.stacks.get(stack)) {
            Some((layout, frames)) => (layout, self.names.locations_in(layout, frames)),
            None => (self.names.image(stack as u16), self.names.locations(stack as u16)),
        };
        self.named_at(image, address, what, &locations)
    }

    fn named_at(&mut self, image: u64, address: u64, what: What, stack: &[Location]) -> Use {
        Use {
            lock: self.names.lock(image, address, what),
            shared: what.access != Access::Exclusive,
            stack: self.names.stack(stack),
            process: self.history.and_then(|history| history.programs.process(image)),
        }
    }

    fn add(&mut self, item: Item) {
        if self.suppressions.acceptance(&item.subject()) == Acceptance::New {
            self.entries.insert(item.subject().entry());
            self.shown.add(item);
        } else {
            self.suppressed.add(item);
        }
    }
}
