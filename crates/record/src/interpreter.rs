//! The calls that only an interpreter makes. It reads its own stacks, and may have its own threads.

use core::sync::atomic::Ordering::Relaxed;

use crate::format::{
    Access, FRAMES, LAST_THREAD_ID, Recording, Use, late_name_key, shared_origin_key,
};
use crate::lock::Lock;
use crate::recorder::{Recorder, prepare};
use crate::stack::Caller;

impl Recorder {
    /// Records in zeroed memory that an interpreter reads.
    pub fn over(file: &'static Recording, modes: u64) -> Self {
        prepare(file);
        file.modes.set(modes);
        let recorder = Self { file, modes };
        if recorder.checks() {
            // With no descriptor, since this recording's stacks are never freed.
            recorder.note_loaded(-1);
        }
        recorder
    }

    /// The locks of Python's `threading` come to this recording.
    pub fn note_python(self) {
        self.file.sees_python.update(1);
    }

    /// This id, which is given to [`Self::for_thread`], is not the kernel's. Nor is any above it.
    pub fn expect_virtual_thread(self, id: u32) {
        self.file.virtual_threads.raise_to((LAST_THREAD_ID - id + 1).into());
    }

    /// Makes the check incomplete. A suppression accepts that by `name`.
    pub fn note_gap(self, name: &str, reason: &str) {
        let gap =
            u64::from(self.text(name.as_bytes())) << 16 | u64::from(self.text(reason.as_bytes()));
        // Once these are all taken, the check is incomplete anyway.
        self.file.checker.noted_gaps.iter().find(|it| it.replace(0, gap) || it.get() == gap);
    }

    /// [`Self::register`], for a lock that every process knows by one address. It gets the origin that
    /// the first process gave it, provided that that one `may_publish`, which uses up a label.
    pub fn register_shared(self, lock: Lock<'_>, caller: Caller, may_publish: bool) {
        let (labels, key) = (&self.file.labels, shared_origin_key(lock.address));
        let place =
            if may_publish { labels.keep(key, 1).map(|it| it.0) } else { labels.find(key, 1) };
        self.register(lock, caller);
        if let Some([.., origin]) = place.and_then(|place| labels.get(place)) {
            origin.replace(0, lock.what(Access::Exclusive).label.into());
            // Relaxed: no other thread has the lock yet.
            lock.identity.label.store(origin.get() as u16, Relaxed);
        }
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
