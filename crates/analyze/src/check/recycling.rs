//! Frees the stacks and mappings of programs that have ended. Each program has its own, so a long
//! build or test suite would otherwise fill the recording.

use foldhash::HashSet;
use rlock_record::format::{LABELS, MAPPINGS, Recording, Room, image_of, image_of_label};

use super::Checker;
use super::history::{History, recorded};
use super::logged_stacks::MAX_WORDS;
use crate::symbols::{Names, python_coverage};
use crate::threads::Monitor;

/// An amount for each of the labels, the mappings, and the words of logged stacks.
pub(super) type Amounts = [usize; 3];
const CAPACITIES: Amounts = [LABELS, MAPPINGS, MAX_WORDS];

fn in_use(file: &Recording, history: &History) -> Amounts {
    [file.labels.count(), file.mapping_index.claimed().count(), history.stacks.words]
}

/// The number and image of each label or logged stack that belongs to a program.
fn stacks(file: &Recording, history: &History) -> Vec<(u32, u64)> {
    let label = |place| Some((place as u32 + 1, image_of_label(file.labels.get(place)?[0].get())?));
    (0..LABELS).filter_map(label).chain(history.stacks.images()).collect()
}

/// The stacks that a finding may yet show.
fn needed(file: &Recording, history: &History, monitor: &Monitor) -> HashSet<u32> {
    let misused = history.misuses.iter().flat_map(|it| it.held.into_iter().chain([it.subject]));
    let uses = history.graph.uses().map(recorded).chain(misused);
    let labels = monitor.labels().into_iter().chain(file.checker.shared_memory.labels());
    uses.flat_map(|it| [it.what.label.into(), it.stack]).chain(labels.map(u32::from)).collect()
}

impl Checker {
    /// Call it often, unless the recording also has a profile, which needs every stack. `is_mapped`
    /// tells whether any process of an image still has the recording. From then on, only `names` can
    /// resolve the stacks of a program that has ended.
    pub fn free_stacks(
        &mut self,
        monitor: &Monitor,
        names: &mut Names,
        is_mapped: impl Fn(u64) -> bool,
    ) {
        let (file, room) = (self.file, &self.file.checker.room);
        // Python keeps labels inside other labels. A hang's threads are kept for the report.
        if file.sees_python.get() != 0 || self.hangs.certain.is_some() {
            return room.set(Room::NoneToFree as u64);
        }
        let (is_wanted, history) = (room.get() == Room::Wanted as u64, self.reader.history());
        let (used, kept) = (in_use(file, &history), self.kept);
        let has_grown = |at: usize| used[at] >= kept[at] + (CAPACITIES[at] - kept[at]) / 4;
        if !is_wanted && !(0..used.len()).any(has_grown) {
            return;
        }
        let mut ended = HashSet::from_iter(stacks(file, &history).into_iter().map(|it| it.1));
        ended.retain(|&image| history.programs.marks_use(image));
        drop(history);
        ended.retain(|&image| !is_mapped(image));

        // Whatever those programs logged lies before this.
        let end = file.checker.log.head();
        names.open_new_modules();
        file.had_python.set(python_coverage(file).is_some().into());
        let mut history = self.reader.history();
        if file.checker.log.tail() < end {
            return;
        }
        let (needed, mut forgotten) = (needed(file, &history, monitor), ended.clone());
        let mut has_freed = false;
        for (number, image) in stacks(file, &history).into_iter().filter(|it| ended.contains(&it.1))
        {
            match u16::try_from(number) {
                _ if needed.contains(&number) => _ = forgotten.remove(&image),
                Ok(label) => {
                    file.labels.free(usize::from(label) - 1);
                    has_freed = true;
                }
                Err(_) => history.stacks.free(number),
            }
        }
        for (place, mapping) in file.mappings_in_use() {
            if ended.contains(&image_of(mapping.layout.get())) {
                mapping.layout.set(0);
                file.mapping_index.free(place);
            }
        }
        forgotten.into_iter().for_each(|image| names.forget(image));
        self.kept = in_use(file, &history);
        if has_freed {
            room.set(Room::MayBeFreed as u64);
        } else if is_wanted {
            room.set(Room::NoneToFree as u64);
        }
    }
}
