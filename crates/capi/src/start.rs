//! What the library does as it loads.

use rlock_interpose::{Family, Reason, Verdict};
use rlock_record::{Recorder, switch};

use crate::hooks::sanitizers;
use crate::pthread::{entries, spin};

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = at_start;

extern "C" fn at_start() {
    // Now, because the list of loaded modules may change once the program has threads.
    let verdict = rlock_interpose::verdict();
    rlock_interpose::aim_all();
    entries::open(verdict);
    switch::publish_verdict(verdict.0);
    sanitizers::settle();
    switch::settle(sanitizers::is_present(), Recorder::get().is_some());
    if !switch::is_on() {
        spin::enable_inline_paths();
    }
    // A report must not pass locks that it could not see.
    if let Some(recorder) = Recorder::get() {
        verdict
            .left_to_libc()
            .for_each(|family| recorder.note_left_to_libc(family as usize, verdict.0));
        if recorder.checks() {
            note_gaps(recorder, verdict);
        }
    }
}

fn note_gaps(recorder: Recorder, verdict: Verdict) {
    if verdict.left_to_libc().next().is_some() {
        recorder.note_verdict(verdict.0);
    }
    let has_preload = verdict.is_preload() || verdict.reason(Family::Mutex) == Reason::Forwarded;
    if !has_preload && rlock_core::sys::can_start_programs() {
        recorder.note_starts_unseen();
    }
}

/// For the decider. A tool that heard of only some of a mutex's calls would report false errors.
#[unsafe(no_mangle)]
extern "C" fn rlock_private_has_tool() -> bool {
    sanitizers::is_present() || Recorder::get().is_some()
}
