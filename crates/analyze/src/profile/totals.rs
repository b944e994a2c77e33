//! A copy of the profile's counters. The difference of two is the profile of the time between.

use std::collections::{BTreeMap, HashMap};

use rlock_record::format::{OtherRowKey, Peak, Recording, RowKey, Word};

use super::thread_waits::ThreadTotals;
use crate::clock::Span;
use crate::threads::{ThreadSnapshot, Wait};

/// One row's counters. All times in this file are in ticks.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sums {
    pub waits: u64,
    pub ticks: u64,
    pub longest: u64,
    pub sampled_waits: u64,
    pub sampled_ticks: u64,
}

#[derive(Clone, Default)]
pub(crate) struct HoldSums {
    /// When the counting began.
    pub since: u64,
    pub ticks: u64,
    pub longest: u64,
    pub buckets: Vec<u64>,
}

#[derive(Clone, Default)]
pub struct Totals {
    /// The waits for locks, by packed [`RowKey`].
    pub(crate) rows: BTreeMap<u64, Sums>,
    /// The waits that ended while spinning, by the lock's id.
    pub(crate) spins: BTreeMap<u16, Sums>,
    /// The waits for anything but a lock, by packed [`OtherRowKey`].
    pub(crate) others: BTreeMap<u64, Sums>,
    /// The address of the object that each of `others` waited on.
    pub(crate) addresses: HashMap<u64, u64>,
    /// The histograms of holds, by the lock's id and whether the holds are shared.
    pub(crate) holds: HashMap<(u16, bool), Vec<HoldSums>>,
    /// The waits in progress, each with its process and thread.
    pub(crate) in_progress: Vec<((u32, u32), Wait)>,
    pub(crate) by_thread: ThreadTotals,
    /// What the recording had no room for: waits, their ticks, other waits, stacks, orders and
    /// acquires.
    pub(crate) dropped: [u64; 6],
}

/// The words that an observer clears at the start of a window, to learn its longest wait and hold.
pub fn recent_peaks(file: &Recording) -> impl Iterator<Item = &Word> {
    let rows = file.row_index.claimed().map(|place| &file.rows[place].longest);
    let spins = file.spin_index.claimed().map(|place| &file.spins[place].longest);
    let others = file.other_index.claimed().map(|place| &file.other_rows[place].longest);
    let holds = file.hold_times_in_use().iter().map(|times| &times.longest);
    let all = rows.chain(spins).chain(others).chain(holds);
    all.map(|peak| &peak.recent).filter(|recent| recent.get() != 0)
}

impl Sums {
    fn of(waits: &Word, ticks: &Word, longest: u64) -> Self {
        Self { waits: waits.get(), ticks: ticks.get(), longest, ..Self::default() }
    }

    fn subtract(&mut self, earlier: &Self) {
        self.waits = self.waits.saturating_sub(earlier.waits);
        self.ticks = self.ticks.saturating_sub(earlier.ticks);
        self.sampled_waits = self.sampled_waits.saturating_sub(earlier.sampled_waits);
        self.sampled_ticks = self.sampled_ticks.saturating_sub(earlier.sampled_ticks);
    }

    /// Makes the counters consistent with a window of this length. No wait exceeds the window, and
    /// the longest is at least the mean, even if another observer cleared it.
    fn fit(&mut self, window: u64) {
        self.ticks = self.ticks.min(self.waits.saturating_mul(window));
        self.longest = self.longest.min(window).clamp(self.ticks / self.waits.max(1), self.ticks);
    }
}

fn subtract<K: Ord>(sums: &mut BTreeMap<K, Sums>, earlier: &BTreeMap<K, Sums>) {
    sums.retain(|key, sums| {
        sums.subtract(&earlier.get(key).copied().unwrap_or_default());
        sums.waits != 0 || sums.ticks != 0
    });
}

impl Totals {
    /// The totals since the recording began.
    pub fn read(file: &Recording, threads: &[ThreadSnapshot]) -> Self {
        Self::with_peaks(file, threads, |peak| peak.ever.get())
    }

    /// Returns the totals of the window `span`, and the running totals to pass as `earlier` next
    /// time. `earlier` was read when `span` began.
    pub fn read_since(
        file: &Recording,
        threads: &[ThreadSnapshot],
        earlier: &Self,
        span: Span,
    ) -> (Self, Self) {
        let now = Self::with_peaks(file, threads, |peak| peak.recent.get());
        (now.clone().since(earlier, span), now)
    }

    fn with_peaks(file: &Recording, threads: &[ThreadSnapshot], peak: fn(&Peak) -> u64) -> Self {
        let mut this = Self::default();
        for row in file.row_index.claimed().map(|place| &file.rows[place]) {
            let (sampled_waits, sampled_ticks) = (row.sampled_waits.get(), row.sampled_ticks.get());
            let sums = Sums::of(&row.waits, &row.ticks, peak(&row.longest));
            this.rows.insert(row.key.get(), Sums { sampled_waits, sampled_ticks, ..sums });
        }
        for spins in file.spin_index.claimed().map(|place| &file.spins[place]) {
            let sums = this.spins.entry(spins.lock.get() as u16).or_default();
            sums.waits = sums.waits.saturating_add(spins.waits.get());
            sums.ticks = sums.ticks.saturating_add(spins.ticks.get());
            sums.longest = sums.longest.max(peak(&spins.longest));
        }
        for row in file.other_index.claimed().map(|place| &file.other_rows[place]) {
            let key = row.key.get();
            this.others.insert(key, Sums::of(&row.waits, &row.ticks, peak(&row.longest)));
            this.addresses.insert(key, row.address.get());
        }
        // Threads that race for a lock's first sample each start a histogram.
        for times in file.hold_times_in_use() {
            let subject = times.subject.get();
            this.holds.entry(((subject >> 1) as u16, subject & 1 != 0)).or_default().push(
                HoldSums {
                    since: times.since.get(),
                    ticks: times.ticks.get(),
                    longest: peak(&times.longest),
                    buckets: times.buckets.iter().map(Word::get).collect(),
                },
            );
        }
        let wait = |snapshot: &ThreadSnapshot| {
            Some(((snapshot.process, snapshot.thread), snapshot.wait.clone()?))
        };
        this.in_progress = threads.iter().filter_map(wait).collect();
        this.by_thread = ThreadTotals::read(file, threads);
        let it = &file.dropped;
        this.dropped =
            [&it.waits, &it.wait_ticks, &it.other_waits, &it.stacks, &it.events, &it.acquires]
                .map(Word::get);
        this
    }

    fn since(mut self, earlier: &Self, span: Span) -> Self {
        let window = span.ticks();
        subtract(&mut self.rows, &earlier.rows);
        subtract(&mut self.spins, &earlier.spins);
        subtract(&mut self.others, &earlier.others);
        self.by_thread.subtract(&earlier.by_thread);
        let ticks_now: HashMap<_, _> =
            self.in_progress.iter().map(|(ids, wait)| (*ids, wait.ticks)).collect();
        for (ids, wait) in &earlier.in_progress {
            let goes_on = ticks_now.get(ids).is_some_and(|&ticks| ticks >= window);
            if let Some(sums) = self.row_of(wait).filter(|_| !goes_on) {
                sums.ticks = sums.ticks.saturating_sub(wait.ticks);
            }
        }
        self.in_progress.iter_mut().for_each(|(_, wait)| wait.ticks = wait.ticks.min(window));
        let waiters = self.rows.iter_mut().filter(|(key, _)| !RowKey::unpack(**key).is_holder);
        let waiters = waiters.map(|(_, sums)| sums).chain(self.others.values_mut());
        waiters.chain(self.spins.values_mut()).for_each(|sums| sums.fit(window));

        for (subject, all) in &mut self.holds {
            for (sums, old) in all.iter_mut().zip(earlier.holds.get(subject).into_iter().flatten())
            {
                sums.since = span.start();
                sums.ticks = sums.ticks.saturating_sub(old.ticks);
                let counts = sums.buckets.iter_mut().zip(&old.buckets);
                counts.for_each(|(count, old)| *count = count.saturating_sub(*old));
            }
        }
        let counts = self.dropped.iter_mut().zip(earlier.dropped);
        counts.for_each(|(count, old)| *count = count.saturating_sub(old));
        self
    }

    /// The row that `wait` was added to when it ended. If its stack has several rows, one for each
    /// waker, this guesses the largest.
    fn row_of(&mut self, wait: &Wait) -> Option<&mut Sums> {
        let (kind, stack) = (wait.wanted.what.kind, wait.stack());
        if wait.lock != 0 {
            let key = RowKey { lock: wait.lock, is_holder: false, stack, site: 0 };
            return self.rows.get_mut(&key.pack());
        }
        let is_its =
            |key| OtherRowKey::unpack(key).is_some_and(|it| (it.kind, it.stack) == (kind, stack));
        let rows = self.others.iter_mut().filter(|(key, _)| is_its(**key));
        rows.map(|(_, sums)| sums).max_by_key(|sums| sums.ticks)
    }
}
