//! Adds up the waits for anything but a lock, by the stack that waited.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rlock_record::format::{Kind, OtherRowKey, SEVERAL};

use super::locks::largest;
use super::totals::Totals;
use crate::clock::Span;
use crate::symbols::{Location, Names, kind_name};
use rlock_report::model::{OtherWaits, Waiter, Waiting};

/// These keep a saved report to a size that can be read again.
const MAX_PLACES: usize = 200;
const MAX_WAKERS: usize = 1000;

struct Tally {
    kind: Kind,
    /// The image and address of the object that was waited on, or `None` if there were several.
    object: Option<(u64, u64)>,
    total: Waiting,
    longest_ns: u64,
    unfinished: u64,
    /// The part of the waiting that was ended by a thread which also waits at this stack.
    mutual_wake_ns: u64,
    wakers: BTreeMap<Vec<Location>, Waiting>,
}

impl Tally {
    /// Whether this is contention rather than idleness. Idle workers are woken by other code that
    /// brings work, while threads that compete for something wake each other.
    fn is_contended(&self) -> bool {
        match self.kind {
            Kind::Join | Kind::WaitGroup | Kind::Event => false,
            Kind::Cond | Kind::Semaphore | Kind::Queue => {
                self.mutual_wake_ns > self.total.wait_ns / 2
            }
            _ => true,
        }
    }
}

/// The report's name for a kind of wait. A lock appears here only as the mutex that a cond wait
/// reacquires.
pub(crate) fn name_of(kind: Kind) -> &'static str {
    if kind.is_lock() { "retake" } else { kind_name(kind) }
}

struct Tallies<'a>(BTreeMap<(&'static str, Vec<Location>), Tally>, &'a mut Names);

impl Tallies<'_> {
    fn add(&mut self, (kind, stack, address): (Kind, u16, u64), waiting: Waiting) -> &mut Tally {
        let object = (![0, SEVERAL].contains(&address)).then(|| (self.1.image(stack), address));
        let tally = self.0.entry((name_of(kind), self.1.locations(stack))).or_insert_with(|| {
            let (total, longest_ns, unfinished, mutual_wake_ns, wakers) = Default::default();
            Tally { kind, object, total, longest_ns, unfinished, mutual_wake_ns, wakers }
        });
        tally.object = tally.object.filter(|&known| Some(known) == object);
        tally.total += waiting;
        tally
    }
}

pub(crate) fn build(totals: &Totals, span: Span, names: &mut Names) -> Vec<OtherWaits> {
    let mut tallies = Tallies(BTreeMap::new(), names);
    for (key, sums) in &totals.others {
        let Some(row_key) = OtherRowKey::unpack(*key) else { continue };
        let waiting = Waiting { waits: sums.waits, wait_ns: span.ns(sums.ticks) };
        let waker = tallies.1.locations(row_key.waker);
        let tally = tallies.add((row_key.kind, row_key.stack, totals.addresses[key]), waiting);
        tally.longest_ns = tally.longest_ns.max(span.ns(sums.longest));
        if row_key.was_woken {
            *tally.wakers.entry(waker).or_default() += waiting;
        }
        if row_key.takes_turns {
            tally.mutual_wake_ns = tally.mutual_wake_ns.saturating_add(waiting.wait_ns);
        }
    }
    for (_, wait) in totals.in_progress.iter().filter(|(_, wait)| wait.lock == 0) {
        let (wanted, wait_ns) = (wait.wanted, span.ns(wait.ticks));
        let place = (wanted.what.kind, wait.stack(), wanted.address);
        let tally = tallies.add(place, Waiting { waits: 1, wait_ns });
        tally.longest_ns = tally.longest_ns.max(wait_ns);
        tally.unfinished += 1;
    }

    let (mut list, mut room) = (Vec::from_iter(tallies.0), MAX_WAKERS);
    list.retain(|(_, tally)| tally.total.waits > 0);
    list.sort_by_key(|(_, tally)| Reverse((tally.is_contended(), tally.total.wait_ns)));
    let describe = |((kind, stack), tally): ((&str, Vec<Location>), Tally)| OtherWaits {
        kind: kind.into(),
        name: tally.object.and_then(|(image, address)| names.variable(image, address)),
        waits: tally.total.waits,
        wait_ns: tally.total.wait_ns,
        longest_wait_ns: tally.longest_ns,
        unfinished_waits: tally.unfinished,
        contended: tally.is_contended(),
        stack: names.stack(&stack),
        wakers: (largest(tally.wakers, &mut room).into_iter())
            .map(|(stack, waited)| Waiter { waited, stack: names.stack(&stack) })
            .collect(),
    };
    list.into_iter().take(MAX_PLACES).map(describe).collect()
}
