//! The handle through which a process records, and the state behind it.

use core::ptr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use rlock_core::sys::{process_id, thread_id};

use crate::errno::keeping_errno;
use crate::format::{
    Access, CHECK, Dropped, Limit, PROFILE, Recording, Threads, What, Word, image_from,
};
use crate::lock::Lock;
use crate::{stack, switch};

/// [`UNKNOWN`], [`OFF`], or the recording's address with the modes in its low bits.
pub(crate) static STATE: Word = Word::zero();
pub(crate) const UNKNOWN: u64 = 0;
pub(crate) const OFF: u64 = 1;
/// A mode of the process, and not of the file: it records only while an observer asks.
pub(crate) const LEASED: u64 = 4;
const MODES: u64 = PROFILE | CHECK | LEASED;
const VIRTUAL_THREAD_SHIFT: u32 = 32;

/// Relaxed: it is set before `STATE`, always to the same value.
static IMAGE: AtomicUsize = AtomicUsize::new(0);

/// A number, never 0, that `exec` changes and `fork` keeps.
#[inline]
pub(crate) fn image() -> u64 {
    IMAGE.load(Relaxed) as u64
}

/// Comes before the first record in `file`.
pub(crate) fn prepare(file: &Recording) {
    // SAFETY: the kernel gives every program 16 random bytes.
    let random = unsafe { (libc::getauxval(libc::AT_RANDOM) as *const [u64; 2]).read_unaligned() };
    IMAGE.store(image_from(random) as usize, Relaxed);
    keeping_errno(stack::prepare);
    file.attached.add(1);
}

/// A mapped recording, and what to record there. It fits in two registers.
#[derive(Clone, Copy)]
pub struct Recorder {
    pub(crate) file: &'static Recording,
    /// The modes, and in the high half the id from [`Self::for_thread`].
    pub(crate) modes: u64,
}

impl Recorder {
    /// As [`Self::get`], but `None` until that has been called.
    #[inline]
    pub(crate) fn attached() -> Option<Self> {
        Self::from_state(STATE.get())
    }

    #[inline]
    pub(crate) fn from_state(state: u64) -> Option<Self> {
        let file = ptr::with_exposed_provenance::<Recording>((state & !MODES) as usize);
        // SAFETY: null, or a mapping of the right size that is never removed.
        unsafe { file.as_ref() }.map(|file| Self { file, modes: state & MODES })
    }

    /// The recorder, if it profiles, and neither the checker nor a race detector needs the hooks.
    #[inline]
    pub fn profiler_alone() -> Option<Self> {
        let is_alone = |it: &Self| it.modes & (PROFILE | CHECK) == PROFILE;
        Self::attached().filter(|it| is_alone(it) && !switch::may_have_detector())
    }

    /// The recorder, if it checks, and neither the profiler nor a race detector needs the hooks.
    #[inline]
    pub fn checker_alone() -> Option<Self> {
        let is_alone = |it: &Self| it.modes == CHECK;
        Self::attached().filter(|it| is_alone(it) && !switch::may_have_detector())
    }

    pub fn file(self) -> &'static Recording {
        self.file
    }

    #[inline]
    pub fn checks(self) -> bool {
        self.modes & CHECK != 0
    }

    #[inline]
    pub(crate) fn profiles(self) -> bool {
        self.modes & PROFILE != 0
    }

    /// [`Lock::what`], with no serial unless the checker gave it.
    #[inline]
    pub(crate) fn what(self, lock: Lock<'_>, access: Access) -> What {
        let what = lock.what(access);
        if self.checks() { what } else { What { serial: 0, ..what } }
    }

    /// Whether the recording will stop again, in which case no lock may be changed for good.
    #[inline]
    pub fn is_leased(self) -> bool {
        self.modes & LEASED != 0
    }

    /// Stops the recording if the observer has gone.
    #[inline]
    pub(crate) fn check_lease(self, now: u64) {
        if self.is_leased() && now >= self.file.lease.get() {
            STATE.set(OFF);
            switch::turn_recorder_off();
        }
    }

    /// Records for the thread with this id, or with 0 for the caller.
    pub fn for_thread(self, id: u32) -> Self {
        Self { modes: u64::from(self.modes as u32) | u64::from(id) << VIRTUAL_THREAD_SHIFT, ..self }
    }

    #[inline]
    pub fn thread(self) -> u32 {
        match self.modes >> VIRTUAL_THREAD_SHIFT {
            0 => thread_id(),
            id => id as u32,
        }
    }

    #[inline]
    pub fn thread_key(self) -> u64 {
        Threads::key(image(), process_id(), self.thread())
    }

    /// Notes that the check is incomplete, because it ran into `limit`.
    #[cold]
    pub(crate) fn note_limit(self, limit: Limit) {
        self.file.checker.reached[limit as usize].add(1);
        let Dropped { events, acquires, .. } = &self.file.dropped;
        if matches!(limit, Limit::Log) { events } else { acquires }.add(1);
    }
}
