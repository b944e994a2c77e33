//! The families of locks that a process left to libc.

use rlock_interpose::{Family, Reason, Verdict};
use rlock_record::format::Recording;
use rlock_report::model::{Gap, LeftToLibc, Report};

/// Adds what the recorded processes left to libc.
pub(crate) fn note_recorded(report: &mut Report, file: &Recording) {
    for (family, verdict) in recorded(file) {
        note_family(report, family, verdict.reason(family));
    }
}

/// Adds what one copy of the library left to libc.
pub fn note(report: &mut Report, verdict: Verdict) {
    for family in verdict.left_to_libc() {
        note_family(report, family, verdict.reason(family));
    }
}

/// The kinds of lock that the checker would have seen, but that this program left to libc. It has no
/// finding about a barrier or a semaphore, and sees a wait in one of libc's as that on a bare futex.
pub(crate) fn gaps(program: &str, verdict: Verdict) -> impl Iterator<Item = Gap> {
    let is_unseen = move |&family: &Family| {
        !matches!(family, Family::Barrier | Family::Semaphore)
            && verdict.reason(family) != Reason::WrappedConds
    };
    verdict.left_to_libc().filter(is_unseen).map(move |family| {
        let (kind, reason) = (family.name(), verdict.reason(family).text());
        Gap::in_program(program, &format!("left its {kind} calls to libc: {reason}"))
            .also_named(kind)
    })
}

fn recorded(file: &Recording) -> impl Iterator<Item = (Family, Verdict)> {
    let verdicts = file.left_to_libc.iter().map(|word| Verdict(word.get()));
    Family::LOCKS.into_iter().zip(verdicts).filter(|(_, verdict)| verdict.0 != 0)
}

fn has_holders(family: Family) -> bool {
    matches!(family, Family::Mutex | Family::RwLock)
}

fn note_family(report: &mut Report, family: Family, reason: Reason) {
    if report.left_to_libc.iter().any(|it| it.family == family.name()) {
        return;
    }
    if has_holders(family) {
        report.unseen.push(family.name().into());
    }
    report
        .left_to_libc
        .push(LeftToLibc { family: family.name().into(), reason: reason.text().into() });
}
