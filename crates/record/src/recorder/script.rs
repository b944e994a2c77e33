//! The calls that only an interpreter makes. It reads its own stacks, and may have its own threads.

use rlock_core::sys::thread_id;

use super::{Caller, Lock, Recorder, attach};
use crate::format::*;

/// The id that stands in for the thread's is kept above the modes.
const STAND_IN_SHIFT: u32 = 32;

impl Caller {
    /// A stack that is written out in the text with this label. No code has so low an address.
    pub const fn script(label: u16) -> Self {
        Self { address: label as usize, stack: 0 }
    }
}

impl Recorder {
    /// Records in zeroed memory that this process reads itself.
    pub fn over(file: &'static Recording, modes: u64) -> Self {
        attach::prepare(file);
        file.modes.set(modes);
        Self { file, modes }
    }

    pub fn file(self) -> &'static Recording {
        self.file
    }

    /// The locks of Python's `threading` come to this recording.
    pub fn note_python(self) {
        self.file.sees_python.update(1);
    }

    /// Some of the ids given to [`Self::for_thread`] are not the kernel's.
    pub fn expect_stand_ins(self) {
        self.file.has_stand_ins.update(1);
    }

    /// Records for the thread with this id, or with 0 for the caller.
    pub fn for_thread(self, id: u32) -> Self {
        Self { modes: u64::from(self.modes as u32) | u64::from(id) << STAND_IN_SHIFT, ..self }
    }

    #[inline]
    pub fn thread(self) -> u32 {
        match self.modes >> STAND_IN_SHIFT {
            0 => thread_id(),
            id => id as u32,
        }
    }

    /// Names a lock that has been met, in what is recorded already too.
    pub fn rename(self, lock: Lock<'_>, name: &[u8]) {
        let key = late_name_key(lock.address, lock.what(Access::Exclusive).label);
        let place = self.file.labels.keep(key, 1);
        if let Some([.., word]) = place.and_then(|(place, _)| self.file.labels.get(place)) {
            word.set(self.text(name).into());
        }
    }

    /// What a wait for the lock would be recorded as.
    pub fn usage(self, lock: Lock<'_>, access: Access, caller: Caller) -> Use {
        Use { address: lock.address, what: lock.what(access), stack: self.stack::<FRAMES>(caller) }
    }
}
