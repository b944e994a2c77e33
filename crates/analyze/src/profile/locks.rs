//! Builds the profile's ranked list of locks, with locks of one name added up.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use rlock_record::format::{Recording, What};

use super::lock_tally::{Tally, tallies};
use super::totals::Totals;
use crate::clock::Span;
use crate::symbols::Names;
use rlock_report::model::{Contended, Frame, Holder, NamedBy, Profile, Waiter, Waiting};

/// Limits that keep a saved report small enough to read back. What they cut off still counts in the
/// totals.
const MAX_LOCKS: usize = 500;
const MAX_STACKS: usize = 4000;
const MAX_STACKS_IN_A_LIST: usize = 200;

pub(crate) fn build(file: &Recording, totals: &Totals, span: Span, names: &mut Names) -> Profile {
    let (mut groups, mut total) = (HashMap::new(), Waiting::default());
    for (id, tally) in tallies(file, totals, span, names) {
        let Some(lock) = file.locks.get(usize::from(id).wrapping_sub(1)) else { continue };
        let Some(what) = What::unpack(lock.what.get()).filter(|_| tally.total.waits > 0) else {
            continue;
        };
        let (image, address) = (lock.image.get(), lock.address.get());
        total += tally.total;
        let group = groups.entry((names.naming(image, address, what), what.kind));
        group.or_insert(((image, address, what), Tally::default())).1.merge(tally);
    }
    let mut groups = Vec::from_iter(groups.into_values());
    groups.sort_by_key(|((_, address, _), tally)| (Reverse(tally.total.wait_ns), *address));

    let (lock_count, mut room) = (groups.len() as u64, MAX_STACKS);
    let describe = |((image, address, what), tally): ((u64, u64, What), Tally)| Contended {
        lock: names.lock(image, address, what),
        instances: tally.instances,
        total: tally.total,
        longest_wait_ns: tally.longest_ns,
        unfinished_waits: tally.unfinished,
        holds: tally.holds[0].describe(false, span),
        shared_holds: tally.holds[1].describe(true, span),
        holders: (largest(tally.holders, &mut room).into_iter())
            .map(|((locked, unlocked), caused)| Holder {
                caused,
                locked_at: names.stack(&locked),
                unlocked_at: names.stack(&unlocked),
                seen: None,
            })
            .collect(),
        waiters: (largest(tally.waiters, &mut room).into_iter())
            .map(|(stack, waited)| Waiter { waited, stack: names.stack(&stack) })
            .collect(),
    };
    let mut locks = Vec::from_iter(groups.into_iter().take(MAX_LOCKS).map(describe));
    disambiguate(&mut locks);
    Profile { total, lock_count, locks, ..Profile::default() }
}

/// Locks that were all first used in one unrecognised wrapper get the same name. This appends to
/// each name the first caller at which their stacks differ.
fn disambiguate(locks: &mut [Contended]) {
    let mut same_name = HashMap::<_, Vec<_>>::new();
    for lock in locks.iter_mut().map(|it| &mut it.lock) {
        if lock.named_by == NamedBy::FirstUse {
            same_name.entry((lock.name.clone(), lock.kind.clone())).or_default().push(lock);
        }
    }
    for locks in same_name.into_values().filter(|locks| locks.len() > 1) {
        let callers = |depth: usize| {
            Vec::from_iter(locks.iter().map(|it| it.first_used.get(depth).map(Frame::describe)))
        };
        let deepest = locks.iter().map(|lock| lock.first_used.len()).max().unwrap_or(0);
        let differing = (0..deepest).map(callers).find(|all| all.iter().any(|it| *it != all[0]));
        for (lock, caller) in locks.into_iter().zip(differing.unwrap_or_default()) {
            lock.name.extend(caller.map(|caller| format!(", from {caller}")));
        }
    }
}

/// Sorts by waiting, largest first, and keeps up to `room` entries, which it deducts. The rest are
/// added up under an empty stack.
pub(crate) fn largest<K: Default>(
    sums: BTreeMap<K, Waiting>,
    room: &mut usize,
) -> Vec<(K, Waiting)> {
    let mut list = Vec::from_iter(sums);
    list.sort_by_key(|(_, waiting)| Reverse(waiting.wait_ns));
    let kept = list.len().min(*room).min(MAX_STACKS_IN_A_LIST);
    *room -= kept;
    if kept < list.len() {
        let mut rest = Waiting::default();
        list.drain(kept..).for_each(|(_, waiting)| rest += waiting);
        list.push((K::default(), rest));
    }
    list
}
