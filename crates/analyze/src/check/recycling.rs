//! Frees the stacks of programs that have ended. Each program has stacks of its own, so a long test
//! suite would otherwise fill the recording.

use foldhash::HashSet;
use rlock_record::format::{LABELS, Room, image_of_label};

use super::Checker;
use super::history::recorded;
use crate::threads::Monitor;

impl Checker {
    /// Call it often, unless the recording also has a profile, which needs every stack. `is_mapped`
    /// tells whether any process of an image still has the recording.
    pub fn free_stacks(&mut self, monitor: &Monitor, is_mapped: impl Fn(u64) -> bool) {
        let (file, labels, room) = (self.file, &self.file.labels, &self.file.checker.room);
        // Python keeps labels inside other labels. A hang's threads are kept for the report.
        if file.sees_python.get() != 0 || self.hangs.certain.is_some() {
            return room.set(Room::NoneToFree as u64);
        }
        let (used, was) = (labels.count(), room.get());
        if was != Room::Wanted as u64 && used < self.labels_kept + (LABELS - self.labels_kept) / 4 {
            return;
        }
        let image = |place| image_of_label(labels.get(place)?[0].get());
        let mut ended = HashSet::from_iter((0..LABELS).filter_map(image));
        ended.retain(|&image| self.programs(|it| it.marks_use(image)) && !is_mapped(image));

        // Whatever those programs logged lies before this.
        let end = file.checker.log.head();
        let history = self.reader.history();
        if file.checker.log.tail() < end {
            return;
        }
        let misused = history.misuses.iter().flat_map(|it| it.held.into_iter().chain([it.subject]));
        let uses = history.graph.uses().map(recorded).chain(misused);
        let stacks = uses.flat_map(|it| [it.what.label.into(), it.stack]);
        let mut needed = HashSet::from_iter(stacks.filter_map(|it| u16::try_from(it).ok()));
        needed.extend(monitor.labels());
        needed.extend(file.checker.shared_memory.labels());

        let is_spare = |&place: &usize| {
            image(place).is_some_and(|it| ended.contains(&it))
                && !needed.contains(&(place as u16 + 1))
        };
        let freed = (0..LABELS).filter(is_spare).map(|place| labels.free(place)).count();
        self.labels_kept = labels.count();
        if freed > 0 {
            room.set(Room::MayBeFreed as u64);
        } else if was == Room::Wanted as u64 {
            room.set(Room::NoneToFree as u64);
        }
    }
}
