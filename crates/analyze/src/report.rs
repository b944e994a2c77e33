//! Puts a report together.

use rlock_record::format::{PROFILE, Recording};

use crate::clock::Span;
use crate::profile::{Totals, locks, other_waits};
use crate::symbols::{Names, python_in};
use crate::threads::Seen;
use crate::threads::blocked;
use rlock_report::model::{Dropped, End, FORMAT, Profile, Report, VERSION};

/// A recording, as it was at the end of `span`.
pub struct Reading<'a> {
    pub file: &'a Recording,
    pub threads: &'a [Seen],
    pub totals: Totals,
    pub span: Span,
}

impl<'a> Reading<'a> {
    /// All that has been recorded.
    pub fn whole(file: &'a Recording, threads: &'a [Seen], span: Span) -> Self {
        Self { file, threads, totals: Totals::read(file, threads), span }
    }

    /// The check, the samples of sleep and the timeline are for the caller to add.
    pub fn report(&self, command: Vec<String>, end: End, names: &mut Names) -> Report {
        let Self { file, threads, ref totals, span } = *self;
        let [waits, wait_ticks, other_waits, stacks, orders, acquires] = totals.dropped;
        let wait_ns = span.ns(wait_ticks);
        // First, while the holders are still those that the threads were seen to wait for.
        let blocked = match end {
            // These are how `timeout` and a shell tell that their child was killed.
            End::Status(status) if !matches!(status, 124 | 129..=192) => Vec::new(),
            _ => blocked::build(file, threads, span, names),
        };
        Report {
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
            unseen: (["mutex", "rwlock"].into_iter().zip(&file.unseen))
                .filter(|(_, flag)| flag.get() != 0)
                .map(|(kind, _)| kind.into())
                .collect(),
            another_release: false,
            python: python_in(file),
            blocked,
            timeline: None,
        }
    }
}
