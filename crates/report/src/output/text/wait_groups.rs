//! Groups the waits for anything but a lock that would print the same.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::model::frames::skip_wrappers;
use crate::model::{Frame, OtherWaits, Waiting};

#[derive(Default)]
pub(super) struct Group<'a> {
    pub members: Vec<&'a OtherWaits>,
    pub total: Waiting,
    pub longest_ns: u64,
    pub unfinished: u64,
}

/// Groups by kind, name and the first `depth` frames. Contended groups come first, each part
/// largest first.
pub(super) fn group_waits<'a>(
    list: impl Iterator<Item = &'a OtherWaits>,
    depth: usize,
) -> Vec<Group<'a>> {
    let mut groups = BTreeMap::<_, Group<'_>>::new();
    for it in list {
        let frames =
            Vec::from_iter(skip_wrappers(&it.stack).iter().take(depth).map(Frame::describe));
        let group = groups.entry((it.contended, &it.kind, &it.name, frames)).or_default();
        group.members.push(it);
        group.total += Waiting { waits: it.waits, wait_ns: it.wait_ns };
        group.longest_ns = group.longest_ns.max(it.longest_wait_ns);
        group.unfinished = group.unfinished.saturating_add(it.unfinished_waits);
    }
    let mut groups = Vec::from_iter(groups.into_values());
    groups.sort_by_key(|group| Reverse((group.members[0].contended, group.total.wait_ns)));
    groups
}
