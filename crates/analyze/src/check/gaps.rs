//! The gaps that the recording itself shows: limits that were reached, and locks that were unseen.

use rlock_record::format::{Limit, Word};
use rlock_report::model::Gap;

use super::Checker;
use super::history::{History, MAX_MISUSES, MAX_USES};
use super::in_process::MAX_PAST_HANGS;
use crate::symbols::{python_coverage, text};

pub(super) fn in_recording(checker: &Checker, history: &History) -> Vec<Gap> {
    let (file, mut gaps) = (checker.file, Vec::from_iter(history.programs.gaps()));
    let mut add = |is_gap: bool, name: &str, reason: &str| {
        gaps.extend(is_gap.then(|| Gap::new(name, reason)));
    };
    add(python_coverage(file) == Some(false), "threading", "Python's own locks were not seen");
    add(history.has_lost_process, "PID namespace", "a process was in another PID namespace");
    for (limit, name, reason) in [
        (Limit::Threads, "limit:threads", "too many threads held locks or waited at once"),
        (Limit::Holds, "limit:holds", "too many locks were held at once"),
        (Limit::Addresses, "limit:addresses", "small locks or libc's were at too many addresses"),
        (Limit::Log, "limit:events", "a process or rlock was stopped, and events were lost"),
        (
            Limit::SharedMemory,
            "shared memory",
            "rlock could not tell at all times which memory a spin lock, or a lock of libc's, was in",
        ),
    ] {
        add(file.checker.reached[limit as usize].get() > 0, name, reason);
    }
    add(
        file.dropped.stacks.get() > 0 || history.stacks.has_dropped,
        "limit:stacks",
        "there was no room for some stacks",
    );
    add(
        checker.past_hangs.len() == MAX_PAST_HANGS,
        "limit:hangs",
        &format!("hangs reached the limit of {MAX_PAST_HANGS}"),
    );
    add(
        history.dropped_orders > 0,
        "limit:orders",
        &format!("the orders of live locks passed the limit of {MAX_USES} uses"),
    );
    add(
        history.dropped_misuses > 0,
        "limit:misuses",
        &format!("misuses passed the limit of {MAX_MISUSES}"),
    );
    add(
        file.strangers.iter().all(|words| words[0].get() != 0),
        "limit:programs",
        "too many programs went unchecked to name them all",
    );
    let text = |label: u64| text(file, label as u16).unwrap_or_default();
    let noted = file.checker.noted_gaps.iter().map(Word::get).filter(|&labels| labels != 0);
    gaps.extend(noted.map(|labels| Gap::new(text(labels >> 16), text(labels))));
    for words in file.strangers.iter().filter(|words| words[0].get() != 0) {
        let bytes = words.iter().flat_map(|word| word.get().to_ne_bytes());
        let path = Vec::from_iter(bytes.take_while(|&byte| byte != 0));
        let what = "could not join the check: it ran as another user or in a sandbox, or is a Python \
                    that lacks this rlock or ran a subinterpreter";
        gaps.push(Gap::in_program(&String::from_utf8_lossy(&path), what));
    }
    gaps
}
