//! Names what was found, makes one finding of each fault, and applies the suppressions.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::order::{Askers, Edge, Standing};
use rlock_record::format::{self, Access, Event, Kind, What};

use super::hangs::{self, Party, Verdict};
use super::history::{History, LockId, Misused, Site, recorded};
use super::suppressions::{Subject, Suppressions, lasting_name};
use crate::clock::Span;
use crate::symbols::{Names, Spot};
use crate::threads::{Awaited, Seen, Wait};
use rlock_report::model::frames::past_wrappers;
use rlock_report::model::*;

/// Keeps a saved report to a size that can be read again.
pub const MOST_STEPS: usize = 2000;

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

    fn subject(&self) -> Subject<'_> {
        Subject::finding(self.kind(), self.steps().concat())
    }

    fn count(&mut self) -> &mut u64 {
        match self {
            Self::Finding(finding) => &mut finding.count,
            Self::Misuse(misuse) => &mut misuse.count,
            Self::Hang(hang) => &mut hang.count,
        }
    }

    /// Two findings are one fault if they have the same stacks, whatever their locks; or the same
    /// lines and locks of the same names, whoever called.
    fn likenesses(&self) -> [Likeness; 2] {
        let place = |frame: &Frame| match (&frame.file, frame.line) {
            (Some(file), Some(line)) => format!("{file}:{line}"),
            _ => format!("{:?}+{}", frame.module, frame.offset),
        };
        let by = |describe: &dyn Fn(&Use) -> Vec<String>| {
            let steps = self.steps().into_iter();
            (self.kind(), steps.map(|uses| uses.into_iter().map(describe).collect()).collect())
        };
        let whole = |frame: &Frame| format!("{:?}+{}", frame.module, frame.offset);
        [
            by(&|used| used.stack.iter().map(whole).collect()),
            by(&|used| {
                let line = past_wrappers(&used.stack).first().map(place);
                [lasting_name(&used.lock)].into_iter().chain(line).collect()
            }),
        ]
    }
}

type Likeness = (&'static str, BTreeSet<Vec<Vec<String>>>);

/// Findings, with those that are alike added up.
#[derive(Default)]
pub struct List {
    pub items: Vec<Item>,
    places: HashMap<Likeness, usize>,
    steps: usize,
    pub is_cut: bool,
}

impl List {
    fn add(&mut self, mut item: Item) {
        let likenesses = item.likenesses();
        let place = match likenesses.iter().find_map(|it| self.places.get(it).copied()) {
            Some(place) => {
                *self.items[place].count() += *item.count();
                if let (Item::Finding(first), Item::Finding(other)) = (&mut self.items[place], item)
                {
                    first.threads = first.threads.max(other.threads);
                }
                place
            }
            None if self.steps >= MOST_STEPS => return self.is_cut = true,
            None => {
                self.steps += item.steps().len();
                self.items.push(item);
                self.items.len() - 1
            }
        };
        for likeness in likenesses {
            self.places.entry(likeness).or_insert(place);
        }
    }
}

pub struct Findings<'a> {
    names: &'a mut Names,
    suppressions: &'a Suppressions,
    pub shown: List,
    pub suppressed: List,
    /// The entries that would accept what is shown, and comments on what none can.
    pub entries: BTreeSet<String>,
    /// The addresses and serials of the locks in each deadlock, whose cycle in order is no news.
    deadlocked: HashSet<BTreeSet<(u64, u32)>>,
}

impl<'a> Findings<'a> {
    pub fn new(names: &'a mut Names, suppressions: &'a Suppressions) -> Self {
        let (shown, suppressed, entries, deadlocked) = Default::default();
        Self { names, suppressions, shown, suppressed, entries, deadlocked }
    }

    fn named(&mut self, format::Use { address, what, stack }: format::Use) -> Use {
        let (image, spots) = (self.names.image(stack), self.names.spots(stack));
        self.named_at(image, address, what, &spots)
    }

    fn named_at(&mut self, image: u64, address: u64, what: What, stack: &[Spot]) -> Use {
        Use {
            lock: self.names.lock(image, address, what),
            shared: what.access != Access::Exclusive,
            stack: self.names.stack(stack),
        }
    }

    fn wanted(&mut self, wait: &Wait) -> Use {
        let mut wanted = self.named(wait.wanted);
        if let (Kind::Join, Awaited::Thread(thread)) = (wait.wanted.what.kind, wait.awaited) {
            wanted.lock.name = format!("thread {thread}");
        }
        wanted
    }

    fn add(&mut self, item: Item) {
        if self.suppressions.standing(&item.subject()) == Standing::New {
            self.entries.insert(item.subject().entry());
            self.shown.add(item);
        } else {
            self.suppressed.add(item);
        }
    }

    pub fn add_misuses(&mut self, history: &History) {
        let waits = history.misuses.iter().filter(|it| it.event == Event::WaitWithoutMutex);
        let waits: HashSet<_> = waits.map(|it| it.subject.stack).collect();
        let mut misuses = Vec::from_iter(history.misuses.iter().filter(|it| it.count() > 0));
        misuses.sort_by_key(|it| it.event);
        for misused @ &Misused { event, subject, held, .. } in misuses {
            let (at, held) = (self.named(subject), held.map(|held| self.named(held)));
            let kind = match event {
                Event::Relock => Ok(Problem::Relock),
                Event::DestroyHeld => Ok(Problem::DestroyHeld),
                Event::ForeignUnlock => Ok(Problem::ForeignUnlock),
                // The unlock is the wait's own.
                Event::FreeUnlock if waits.contains(&subject.stack) => continue,
                Event::FreeUnlock => Err(MisuseKind::FreeUnlock),
                Event::WaitWithoutMutex => Err(MisuseKind::WaitWithoutMutex),
                Event::EndedHolding if self.has_ended_holder(&at) => continue,
                Event::EndedHolding => Err(MisuseKind::EndedHolding),
                Event::NestedRead => Err(MisuseKind::NestedRead),
                Event::Order | Event::Destroyed | Event::Forked => continue,
            };
            let count = misused.count();
            match (kind, held) {
                (Ok(kind), Some(held)) => {
                    let steps = vec![Step { thread: None, held, then: at }];
                    self.add(Item::Finding(Finding { count, ..Finding::new(kind, steps) }));
                }
                (Ok(_), None) => {}
                (Err(kind), held) => {
                    self.add(Item::Misuse(Misuse { kind, count, at, held }.into()))
                }
            }
        }
    }

    /// Whether a hang already tells of this hold.
    fn has_ended_holder(&self, hold: &Use) -> bool {
        let is_it = |thread: &HungThread| {
            thread.held.as_ref().is_some_and(|it| it.lock.address == hold.lock.address)
        };
        self.shown.items.iter().any(|item| {
            matches!(item, Item::Hang(hang)
                if hang.kind == HangKind::HolderEnded && hang.threads.iter().any(is_it))
        })
    }

    /// Returns whether the hang is an error that stands.
    pub fn add_hang(&mut self, threads: &[Seen], hang: &hangs::Hang, span: Span) -> bool {
        let waits = hang.parties.iter().filter_map(|party| threads[party.thread].wait.as_ref());
        let is_on_locks = waits.clone().all(|wait| wait.awaited == Awaited::Lock);
        let Some(first) = waits.clone().next() else { return false };
        let parties = hang.parties.iter().map(|&party| self.party(threads, party, first, span));
        let mut named = Vec::from_iter(parties);
        if matches!(hang.verdict, Verdict::Ring) {
            let holds = hang.parties.iter().map(|it| Some(&threads[it.thread].held[it.hold?]));
            let locks = holds.map(|held| held.map(|held| (held.address, held.what.serial)));
            self.deadlocked.extend(locks.collect::<Option<_>>());
        }
        let kind = match hang.verdict {
            Verdict::Ring if is_on_locks => {
                let kind = if named.len() == 1 { Problem::Relock } else { Problem::Deadlock };
                let steps = named.into_iter().filter_map(|it| {
                    Some(Step { thread: it.thread, held: it.held?, then: it.waits_for? })
                });
                let item = Item::Finding(Finding::new(kind, steps.collect()));
                return self.add_error(item, kind == Problem::Relock);
            }
            Verdict::Ring => HangKind::WaitCycle,
            Verdict::HolderEnded => HangKind::HolderEnded,
            Verdict::LeftByFork => HangKind::LeftByFork,
            Verdict::LongWait => HangKind::LongWait,
        };
        let last = hang.parties.last().map(|party| &threads[party.thread]);
        if kind != HangKind::WaitCycle {
            named.extend(last.and_then(|last| self.unlisted_holder(last, hang)));
        }
        let severity = if kind == HangKind::LongWait { Severity::Warning } else { Severity::Error };
        let item = Item::Hang(Hang { kind, severity, count: 1, threads: named });
        if severity == Severity::Warning {
            self.add(item);
            return false;
        }
        self.add_error(item, kind != HangKind::WaitCycle)
    }

    /// Only a lock that may be a semaphore leaves room for doubt, and so for an entry.
    fn add_error(&mut self, item: Item, may_be_semaphore: bool) -> bool {
        if may_be_semaphore && self.suppressions.standing(&item.subject()) == Standing::Ignored {
            self.suppressed.add(item);
            return false;
        }
        let description = rlock_report::escape(item.subject().description());
        self.entries.insert(format!("# No entry is written for a hang: {description}"));
        self.shown.add(item);
        true
    }

    fn party(&mut self, threads: &[Seen], party: Party, first: &Wait, span: Span) -> HungThread {
        let seen = &threads[party.thread];
        // Only a wait tells a thread's image. A lock's users all have the same.
        let image = first.image;
        let held = party.hold.map(|hold| &seen.held[hold]).map(|held| {
            let stack = self.names.spots_at(image, &held.frames);
            self.named_at(image, held.address, held.what, &stack)
        });
        let state = match (seen.ended_during(first), &seen.wait) {
            (true, _) => State::Ended,
            (false, Some(_)) => State::Waiting,
            (false, None) => State::Running,
        };
        let wait = seen.wait.as_ref().filter(|_| state == State::Waiting);
        HungThread {
            process: Some(seen.process),
            thread: Some(seen.thread),
            state,
            held,
            waits_for: wait.map(|wait| self.wanted(wait)),
            wait_ns: wait.map(|wait| span.ns(wait.ticks)),
        }
    }

    /// What is known of the thread that `last` waits for, if that one has no place.
    fn unlisted_holder(&mut self, last: &Seen, hang: &hangs::Hang) -> Option<HungThread> {
        let mut earlier = hang.parties.iter().rev().map(|party| party.thread);
        let is_round = earlier.next().is_some_and(|last| earlier.any(|other| other == last));
        let wait = last.wait.as_ref().filter(|_| !is_round)?;
        let (process, waits_for, wait_ns) = (Some(last.process), None, None);
        let blank = HungThread {
            process,
            thread: None,
            state: State::Running,
            held: None,
            waits_for,
            wait_ns,
        };
        match wait.awaited {
            Awaited::Signal | Awaited::SignalAndLock(..) => None,
            Awaited::Thread(thread) => Some(HungThread { thread: Some(thread), ..blank }),
            Awaited::Lock => {
                let stack = self.names.spots(wait.holder_site);
                let held = self.named_at(wait.image, wait.wanted.address, wait.wanted.what, &stack);
                let is_left = matches!(hang.verdict, Verdict::LeftByFork);
                let state = if is_left { State::LeftByFork } else { State::Unknown };
                Some(HungThread {
                    process: None,
                    state,
                    held: Some(Use { shared: false, ..held }),
                    ..blank
                })
            }
        }
    }

    fn step(&mut self, edge: &Edge<LockId, Site>) -> Step {
        let (held, then) = (self.named(recorded(edge.held)), self.named(recorded(edge.wanted)));
        Step { thread: None, held, then }
    }

    fn cycle(&mut self, edges: &[Edge<LockId, Site>]) -> Option<Item> {
        let locks = edges.iter().map(|edge| (edge.wanted.lock.address, edge.wanted.lock.serial));
        if self.deadlocked.contains(&locks.collect()) {
            return None;
        }
        let threads = match edges.iter().map(|edge| edge.askers).reduce(Askers::and)? {
            Askers::One(_) => Some(MadeBy::One),
            Askers::Several => Some(MadeBy::Several),
        };
        let steps = edges.iter().map(|edge| self.step(edge)).collect();
        Some(Item::Finding(Finding { threads, ..Finding::new(Problem::OrderCycle, steps) }))
    }

    /// Returns whether the search was complete.
    pub fn add_cycles(&mut self, history: &History, with_entries: bool) -> bool {
        let mut judged = HashMap::new();
        let mut judge = |this: &mut Self, edge: &Edge<LockId, Site>| {
            let key = [edge.held, edge.wanted].map(|used| (used.lock.address, used.stack));
            let judged = judged.entry(key).or_insert_with(|| {
                let Step { held, then, .. } = this.step(edge);
                let subject = Subject::step(&held, &then);
                (this.suppressions.standing(&subject), subject.entry())
            });
            judged.clone()
        };
        let (graph, has_entries) = (&history.graph, !self.suppressions.is_empty());
        let mut found =
            if has_entries { graph.new_cycles(|edge| judge(self, edge).0) } else { graph.cycles() };
        for cycle in &found.cycles {
            if let Some(item) = self.cycle(cycle) {
                self.shown.add(item);
            }
        }
        // Other cycles may hide behind those that are shown. Their steps need entries, or use them.
        if (with_entries || has_entries) && !found.cycles.is_empty() {
            let rest = graph.new_cycles(|edge| match judge(self, edge) {
                (Standing::New, entry) => {
                    self.entries.insert(entry);
                    Standing::Known
                }
                (standing, _) => standing,
            });
            found.complete &= rest.complete || !with_entries;
        }
        if has_entries {
            let mut accepted = graph.new_cycles(|edge| match judge(self, edge).0 {
                Standing::Known => Standing::New,
                _ => Standing::Ignored,
            });
            accepted.cycles.extend(
                graph.cycles().cycles.into_iter().filter(|cycle| {
                    cycle.iter().any(|edge| judge(self, edge).0 == Standing::Ignored)
                }),
            );
            for cycle in &accepted.cycles {
                if let Some(item) = self.cycle(cycle) {
                    self.suppressed.add(item);
                }
            }
        }
        found.complete
    }
}
