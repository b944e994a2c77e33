//! Reads the checker's log into the history, on a thread of its own or on demand, so that the log
//! does not fill up.

use std::io;
use std::ops::DerefMut;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rlock_core::TicketLock;
use rlock_record::format::Recording;

use super::history::History;

const IDLE_SLEEP: Duration = Duration::from_millis(5);
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// A sweep comes sooner once the graph has grown by this much, as it does when many children inherit.
const SWEEP_GROWTH: usize = 1 << 14;
/// A record that stays unfinished for this long is skipped: its writer has died or been stopped.
const UNFINISHED_RECORD_TIMEOUT: Duration = Duration::from_secs(2);

pub struct LogReader {
    file: &'static Recording,
    /// The lock is fair, or a busy reader would keep out the thread that frees stacks and finds hangs.
    shared: Arc<(TicketLock<History>, AtomicBool)>,
    thread: Option<JoinHandle<()>>,
    /// Only without a thread.
    turns: Option<Turns>,
}

/// Reads up to `end`, or to the first unfinished record.
fn read(file: &Recording, end: u64, history: &mut History) {
    let (log, mut words) = (&file.checker.log, Vec::new());
    let dropped = |history: &History| history.dropped_orders + history.dropped_misuses;
    let before = dropped(history);
    while let time = log.tail()
        && time < end
        && log.read(|record| words.extend(record))
    {
        history.note(time, &words);
        words.clear();
    }
    file.dropped.events.add(dropped(history) - before);
}

/// What a reader remembers from one turn to the next.
struct Turns {
    /// The time of the last sweep, and the size of the graph after it.
    swept: (Instant, usize),
    /// When the tail last moved, and the head then.
    moved: (Instant, u64),
}

impl Turns {
    fn new() -> Self {
        Self { swept: (Instant::now(), 0), moved: (Instant::now(), 0) }
    }

    /// Reads what there is. Returns whether the next turn should follow at once.
    fn take(&mut self, file: &Recording, history: &TicketLock<History>) -> bool {
        // The history's lock also guards the log's tail.
        let (log, mut history) = (&file.checker.log, history.lock());
        let (start, end) = (log.tail(), log.head());
        read(file, end, &mut history);
        if log.tail() != start || self.moved.1 <= start {
            self.moved = (Instant::now(), end);
        } else if self.moved.0.elapsed() > UNFINISHED_RECORD_TIMEOUT {
            log.skip_gap(self.moved.1);
        }
        if self.swept.0.elapsed() > SWEEP_INTERVAL
            || history.graph.size() > self.swept.1 + SWEEP_GROWTH
        {
            history.sweep(log.tail(), || log.head());
            self.swept = (Instant::now(), history.graph.size());
        }
        // Records are cheaper to read in bulk, away from the writers' cache lines.
        log.is_filling() && log.tail() != start
    }
}

fn follow(file: &Recording, (history, is_done): &(TicketLock<History>, AtomicBool)) {
    let mut turns = Turns::new();
    // Relaxed: the flag publishes no data.
    while !is_done.load(Relaxed) {
        if !turns.take(file, history) {
            thread::park_timeout(IDLE_SLEEP);
        }
    }
}

impl LogReader {
    pub fn start(file: &'static Recording) -> io::Result<Self> {
        let shared = Arc::default();
        let theirs = Arc::clone(&shared);
        let thread = thread::Builder::new().spawn(move || follow(file, &theirs))?;
        Ok(Self { file, shared, thread: Some(thread), turns: None })
    }

    /// A reader that reads only when [`Self::take_turn`] or [`Self::history`] is called.
    pub fn without_thread(file: &'static Recording) -> Self {
        Self { file, shared: Arc::default(), thread: None, turns: Some(Turns::new()) }
    }

    /// Does what the thread would. Returns whether the log is filling up.
    pub fn take_turn(&mut self) -> bool {
        self.turns.as_mut().is_some_and(|turns| turns.take(self.file, &self.shared.0))
    }

    /// The history, brought up to date with the log.
    pub fn history(&self) -> impl DerefMut<Target = History> {
        let (end, mut history) = (self.file.checker.log.head(), self.shared.0.lock());
        // Relaxed: as in `follow`.
        if !self.shared.1.load(Relaxed) {
            read(self.file, end, &mut history);
        }
        history
    }

    /// Ends the thread, reads what is in the log, and closes it.
    pub fn stop(&mut self) {
        // Relaxed: as above.
        if self.shared.1.swap(true, Relaxed) {
            return;
        }
        let thread = self.thread.take().inspect(|thread| thread.thread().unpark());
        let (has_failed, log) =
            (thread.is_some_and(|it| it.join().is_err()), &self.file.checker.log);
        let (mut history, end) = (self.shared.0.lock(), log.head());
        history.dropped_orders += u64::from(has_failed);
        while log.tail() < end {
            read(self.file, end, &mut history);
            log.skip_gap(end);
        }
        log.close();
    }
}

impl Drop for LogReader {
    fn drop(&mut self) {
        self.stop();
    }
}
