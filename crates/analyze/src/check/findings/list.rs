//! A list of findings, in which repeats of one fault are merged.

use std::collections::{BTreeSet, HashMap};

use rlock_report::model::frames::skip_wrappers;
use rlock_report::model::*;

use crate::check::suppressions::{Subject, stable_name};

/// Keeps a saved report to a size that can be read again.
pub const MAX_STEPS: usize = 2000;

/// A finding of any sort.
pub enum Item {
    Finding(Finding),
    Misuse(Box<Misuse>),
    Hang(Hang),
}

impl Item {
    fn kind(&self) -> &'static str {
        match self {
            Self::Finding(finding) => finding.kind.name(),
            Self::Misuse(misuse) => misuse.kind.name(),
            Self::Hang(hang) => hang.kind.name(),
        }
    }

    /// The uses of each step, with the call at fault first.
    fn steps(&self) -> Vec<Vec<&Use>> {
        match self {
            Self::Finding(it) => it.steps.iter().map(|step| vec![&step.then, &step.held]).collect(),
            Self::Misuse(it) => vec![[&it.at].into_iter().chain(&it.held).collect()],
            Self::Hang(it) => {
                it.threads.iter().map(|it| it.waits_for.iter().chain(&it.held).collect()).collect()
            }
        }
    }

    pub fn subject(&self) -> Subject<'_> {
        Subject::finding(self.kind(), self.steps().concat())
    }

    fn count(&mut self) -> &mut u64 {
        match self {
            Self::Finding(finding) => &mut finding.count,
            Self::Misuse(misuse) => &mut misuse.count,
            Self::Hang(hang) => &mut hang.count,
        }
    }

    /// Two keys, either of which marks another finding as the same fault: the whole stacks,
    /// whatever the locks; or the locks' names and the innermost lines, whatever the callers.
    fn merge_keys(&self) -> [MergeKey; 2] {
        let whole = |frame: &Frame| format!("{:?}+{}", frame.module, frame.offset);
        let place = |frame: &Frame| match (&frame.file, frame.line) {
            (Some(file), Some(line)) => format!("{file}:{line}"),
            _ => whole(frame),
        };
        let by = |describe: &dyn Fn(&Use) -> Vec<String>| {
            let steps = self.steps().into_iter();
            (self.kind(), steps.map(|uses| uses.into_iter().map(describe).collect()).collect())
        };
        [
            by(&|used| used.stack.iter().map(whole).collect()),
            by(&|used| {
                let line = skip_wrappers(&used.stack).first().map(place);
                [stable_name(&used.lock)].into_iter().chain(line).collect()
            }),
        ]
    }
}

type MergeKey = (&'static str, BTreeSet<Vec<Vec<String>>>);

/// Findings, with repeats counted instead of listed.
#[derive(Default)]
pub struct List {
    pub items: Vec<Item>,
    indices: HashMap<MergeKey, usize>,
    steps: usize,
    /// Whether findings were dropped at [`MAX_STEPS`].
    pub is_truncated: bool,
}

impl List {
    pub fn move_to(self, check: &mut Check) {
        for item in self.items {
            match item {
                Item::Finding(finding) => check.findings.push(finding),
                Item::Misuse(misuse) => check.misuses.push(*misuse),
                Item::Hang(hang) => check.hangs.push(hang),
            }
        }
    }

    pub fn add(&mut self, mut item: Item) {
        let merge_keys = item.merge_keys();
        let place = match merge_keys.iter().find_map(|it| self.indices.get(it).copied()) {
            Some(place) => {
                *self.items[place].count() += *item.count();
                if let (Item::Finding(first), Item::Finding(other)) = (&mut self.items[place], item)
                {
                    first.threads = first.threads.max(other.threads);
                }
                place
            }
            None if self.steps >= MAX_STEPS => return self.is_truncated = true,
            None => {
                self.steps += item.steps().len();
                self.items.push(item);
                self.items.len() - 1
            }
        };
        for key in merge_keys {
            self.indices.entry(key).or_insert(place);
        }
    }
}
