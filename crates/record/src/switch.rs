//! The one byte that every lock call tests to learn whether it must call its hooks.
//!
//! An observer turns a running program's recorder on as a debugger would: it finds the [`Switch`]
//! in the program's data, and writes that byte. So the program needs no thread and no listener.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::format::{MAGIC, Word};

/// Bits of [`Switch::watchers`]. Until the library has started, any hook may be needed.
pub const UNSETTLED: u8 = 1;
pub const DETECTOR: u8 = 2;
pub const RECORDER: u8 = 4;

/// The same in every release, as are the places of the first three fields.
pub const MARK: u64 = u64::from_le_bytes(*b"rlock-sw");

#[repr(C, align(64))]
pub struct Switch {
    pub mark: u64,
    /// Its own address, which tells it from a copy.
    pub address: &'static Switch,
    pub magic: u64,
    /// Relaxed: it guards nothing, and a call that is missed is only not recorded.
    pub watchers: AtomicU8,
    /// From the observer: the switch of the copy of the library that keeps the process's recording.
    pub leader: Word,
    /// In the leader: where the recording is mapped, or 0.
    pub mapping: Word,
    /// Why the recording could not be made, as an `errno`.
    pub error: Word,
    /// Who serves each family of locks: the bits of an `rlock_interpose::Verdict`, or 0 until then.
    pub verdict: Word,
    /// In the leader, after a `fork`: where an ancestor's recording is mapped, or 0.
    pub inherited: Word,
}

pub(crate) static SWITCH: Switch = Switch {
    mark: MARK,
    address: &SWITCH,
    magic: MAGIC,
    watchers: AtomicU8::new(UNSETTLED),
    leader: Word::zero(),
    mapping: Word::zero(),
    error: Word::zero(),
    verdict: Word::zero(),
    inherited: Word::zero(),
};

/// False in the build that the benchmark measures the hooks against.
const HAS_HOOKS: bool = !cfg!(bare);

/// Whether a race detector or the recorder may need the hooks.
#[inline]
pub fn is_on() -> bool {
    HAS_HOOKS && SWITCH.watchers.load(Relaxed) != 0
}

#[inline]
pub fn may_have_detector() -> bool {
    HAS_HOOKS && SWITCH.watchers.load(Relaxed) & (UNSETTLED | DETECTOR) != 0
}

/// Called once, as the library starts.
pub fn settle(has_detector: bool, has_recorder: bool) {
    let watchers = (u8::from(has_detector) * DETECTOR) | (u8::from(has_recorder) * RECORDER);
    SWITCH.watchers.store(watchers, Relaxed);
}

/// Called once, as the library starts.
pub fn publish_verdict(verdict: u64) {
    SWITCH.verdict.set(verdict);
}

#[inline]
pub(crate) fn is_recorder_requested() -> bool {
    SWITCH.watchers.load(Relaxed) & RECORDER != 0
}

pub(crate) fn turn_recorder_off() {
    SWITCH.watchers.fetch_and(!RECORDER, Relaxed);
}
