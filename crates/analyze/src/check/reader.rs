//! The thread that keeps the checker's log from filling.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rlock_record::format::Recording;

use super::history::History;

const NAP: Duration = Duration::from_millis(5);
const SWEEP: Duration = Duration::from_millis(500);
/// A record that stays unfinished this long has lost its writer.
const GAP: Duration = Duration::from_secs(2);

pub struct Reader {
    file: &'static Recording,
    shared: Arc<(Mutex<History>, AtomicBool)>,
    thread: Option<JoinHandle<()>>,
}

fn lock(history: &Mutex<History>) -> MutexGuard<'_, History> {
    history.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Reads up to `end`, or to a gap.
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

fn follow(file: &Recording, (history, is_done): &(Mutex<History>, AtomicBool)) {
    let log = &file.checker.log;
    let (mut swept, mut moved) = (Instant::now(), (Instant::now(), 0));
    // Relaxed: the flag stands alone.
    while !is_done.load(Relaxed) {
        // Only the history's holder moves the tail.
        let mut history = lock(history);
        let (start, end) = (log.tail(), log.head());
        read(file, end, &mut history);
        if log.tail() != start || moved.1 <= start {
            moved = (Instant::now(), end);
        } else if moved.0.elapsed() > GAP {
            log.skip_gap(moved.1);
        }
        if swept.elapsed() > SWEEP {
            history.sweep(log.tail(), || log.head());
            swept = Instant::now();
        }
        drop(history);
        // Records are cheaper to read in bulk, away from the writers' cache lines.
        if !log.is_filling() || log.tail() == start {
            thread::park_timeout(NAP);
        }
    }
}

impl Reader {
    pub fn start(file: &'static Recording) -> io::Result<Self> {
        let shared = Arc::default();
        let theirs = Arc::clone(&shared);
        let thread = thread::Builder::new().spawn(move || follow(file, &theirs))?;
        Ok(Self { file, shared, thread: Some(thread) })
    }

    /// It reads only when it is asked for the history.
    pub fn without_thread(file: &'static Recording) -> Self {
        Self { file, shared: Arc::default(), thread: None }
    }

    /// With what has been logged so far.
    pub fn history(&self) -> MutexGuard<'_, History> {
        let (end, mut history) = (self.file.checker.log.head(), lock(&self.shared.0));
        // Relaxed: as in `follow`.
        if !self.shared.1.load(Relaxed) {
            read(self.file, end, &mut history);
        }
        history
    }

    /// Reads what has been written so far, and no more.
    pub fn stop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        // Relaxed: as above.
        self.shared.1.store(true, Relaxed);
        thread.thread().unpark();
        let (has_failed, log) = (thread.join().is_err(), &self.file.checker.log);
        let (mut history, end) = (lock(&self.shared.0), log.head());
        history.dropped_orders += u64::from(has_failed);
        while log.tail() < end {
            read(self.file, end, &mut history);
            log.skip_gap(end);
        }
        log.close();
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.stop();
    }
}
