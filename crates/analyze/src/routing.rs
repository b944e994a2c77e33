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

/// The kinds of lock that the checker would have seen, but that some process left to libc.
pub(crate) fn gaps(file: &Recording) -> Vec<Gap> {
    let gap = |(family, verdict): (Family, Verdict)| {
        let (kind, reason) = (family.name(), verdict.reason(family).text());
        Gap::new(kind, format!("a process left its {kind} calls to libc: {reason}"))
    };
    recorded(file).filter(|&(family, _)| has_holders(family)).map(gap).collect()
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
