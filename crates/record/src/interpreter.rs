//! The calls that only an interpreter makes. It reads its own stacks, and may have its own threads.

use crate::format::{Access, FRAMES, Recording, Use, late_name_key};
use crate::lock::Lock;
use crate::recorder::{Recorder, prepare};
use crate::stack::Caller;

impl Recorder {
    /// Records in zeroed memory that this process reads itself.
    pub fn over(file: &'static Recording, modes: u64) -> Self {
        prepare(file);
        file.modes.set(modes);
        Self { file, modes }
    }

    /// The locks of Python's `threading` come to this recording.
    pub fn note_python(self) {
        self.file.sees_python.update(1);
    }

    /// Some of the ids given to [`Self::for_thread`] are not the kernel's.
    pub fn expect_virtual_threads(self) {
        self.file.has_virtual_threads.update(1);
    }

    /// Names a lock that is registered, in earlier records too.
    pub fn rename(self, lock: Lock<'_>, name: &[u8]) {
        let key = late_name_key(lock.address, lock.what(Access::Exclusive).label);
        let place = self.file.labels.keep(key, 1);
        if let Some([.., word]) = place.and_then(|(place, _)| self.file.labels.get(place)) {
            word.set(self.text(name).into());
        }
    }

    /// What a wait for the lock would be recorded as.
    pub fn usage(self, lock: Lock<'_>, access: Access, caller: Caller) -> Use {
        Use {
            address: lock.address,
            what: lock.what(access),
            stack: self.stack::<FRAMES>(caller).into(),
        }
    }
}
