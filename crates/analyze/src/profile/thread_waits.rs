//! Each thread's waiting, by stack.

use std::collections::HashMap;

use rlock_record::format::{Recording, Threads};
use rlock_report::model::{Stack, Waiting};

use crate::clock::Span;
use crate::process::Task;
use crate::symbols::Names;
use crate::threads::ThreadSnapshot;

/// One thread's waits at one stack.
pub struct ThreadWaits {
    pub task: Task,
    pub stack: Stack,
    pub waiting: Waiting,
    /// When the first began and the last ended, from the start of the report.
    pub first_ns: u64,
    pub last_ns: u64,
}

/// Times are in ticks.
#[derive(Clone, Copy)]
struct Sums {
    waits: u64,
    ticks: u64,
    first: u64,
    last: u64,
}

/// A copy of the recording's rows, with the waits in progress added.
#[derive(Clone, Default)]
pub(crate) struct ThreadTotals {
    rows: HashMap<(Task, u16), Sums>,
    dropped: u64,
}

impl ThreadTotals {
    pub fn read(file: &Recording, threads: &[ThreadSnapshot]) -> Self {
        let (table, mut rows) = (&file.thread_rows, HashMap::<_, Sums>::new());
        let mut add = |(process, thread), stack, new: Sums| {
            let none = Sums { waits: 0, ticks: 0, ..new };
            let sums = rows.entry((Task { process, thread }, stack)).or_insert(none);
            sums.waits = sums.waits.saturating_add(new.waits);
            sums.ticks = sums.ticks.saturating_add(new.ticks);
            (sums.first, sums.last) = (sums.first.min(new.first), sums.last.max(new.last));
        };
        for row in table.index.claimed().map(|place| &table.rows[place]) {
            let thread = row.thread.get();
            let [waits, ticks, first, last] =
                [&row.waits, &row.ticks, &row.first, &row.last].map(|word| word.get());
            if thread != 0 {
                add(
                    Threads::ids(thread),
                    row.stack.get() as u16,
                    Sums { waits, ticks, first, last },
                );
            }
        }
        for (it, wait) in threads.iter().filter_map(|it| Some((it, it.wait.as_ref()?))) {
            let (first, last) = (wait.since, wait.since.saturating_add(wait.ticks));
            let sums = Sums { waits: 1, ticks: wait.ticks, first, last };
            add((it.process, it.thread), wait.stack(), sums);
        }
        Self { rows, dropped: table.dropped.get() }
    }

    pub fn subtract(&mut self, earlier: &Self) {
        self.dropped = self.dropped.saturating_sub(earlier.dropped);
        self.rows.retain(|key, sums| {
            if let Some(old) = earlier.rows.get(key) {
                sums.waits = sums.waits.saturating_sub(old.waits).max(1);
                sums.ticks = sums.ticks.saturating_sub(old.ticks);
            }
            sums.ticks != 0
        });
    }

    /// Empty if any wait found no room, since a part would mislead.
    pub fn describe(&self, span: Span, names: &mut Names) -> Vec<ThreadWaits> {
        let ns = |tick: u64| span.ns(tick.min(span.end()).saturating_sub(span.start()));
        let describe = |(&(task, stack), sums): (&(Task, u16), &Sums)| {
            let locations = names.locations(stack);
            ThreadWaits {
                task,
                stack: names.stack(&locations),
                waiting: Waiting { waits: sums.waits, wait_ns: span.ns(sums.ticks) },
                first_ns: ns(sums.first),
                last_ns: ns(sums.last),
            }
        };
        self.rows.iter().filter(|_| self.dropped == 0).map(describe).collect()
    }
}
