//! Puts a report together.

use rlock_record::format::{PROFILE, Recording};

use crate::clock::Span;
use crate::profile::{ThreadWaits, Totals, locks, other_waits};
use crate::symbols::{Names, python_coverage};
use crate::threads::ThreadSnapshot;
use crate::threads::blocked;
use rlock_report::model::{Dropped, End, FORMAT, Profile, Report, VERSION};

/// A recording, as it was at the end of `span`.
pub struct Reading<'a> {
    pub file: &'a Recording,
    pub threads: &'a [ThreadSnapshot],
    pub totals: Totals,
    pub span: Span,
}

impl<'a> Reading<'a> {
    /// Covers everything since the recording began.
    pub fn whole(file: &'a Recording, threads: &'a [ThreadSnapshot], span: Span) -> Self {
        Self { file, threads, totals: Totals::read(file, threads), span }
    }

    pub fn thread_waits(&self, names: &mut Names) -> Vec<ThreadWaits> {
        self.totals.by_thread.describe(self.span, names)
    }

    /// Builds the report. The caller adds the check, the sleep samples, the bottlenecks and the timeline.
    pub fn report(&self, command: Vec<String>, end: End, names: &mut Names) -> Report {
        let Self { file, threads, ref totals, span } = *self;
        let [waits, wait_ticks, other_waits, stacks, orders, acquires] = totals.dropped;
        let wait_ns = span.ns(wait_ticks);
        // This comes first, since locks change hands while we look up symbols.
        let blocked = blocked::are_listed(end).then(|| blocked::build(file, threads, span, names));
        let mut report = Report {
            format: FORMAT.into(),
            version: VERSION,
            command,
            end,
            elapsed_ns: span.elapsed_ns,
            recorded: file.attached.get() > 0,
            profile: (file.modes.get() & PROFILE != 0).then(|| Profile {
                other_waits: Some(other_waits::build(totals, span, names)),
                ..locks::build(file, totals, span, names)
            }),
            check: None,
            dropped: Dropped { waits, wait_ns, other_waits, stacks, orders, acquires },
            unseen: Vec::new(),
            left_to_libc: Vec::new(),
            another_release: false,
            python: python_coverage(file),
            blocked: blocked.unwrap_or_default(),
            sampled: None,
            lost_names: names.lost(),
            timeline: None,
        };
        crate::routing::note_recorded(&mut report, file);
        report
    }
}
