//! The thread that reads this process's checks, as the `rlock` command does from outside.
//!
//! The program's own threads cannot do that: they may all be blocked, while its children write.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem, ptr};

use rlock_analyze::threads::PERIOD;
use rlock_core::sys::thread_id;

use super::reader::Reader;

const IDLE_SLEEP: Duration = Duration::from_millis(25);

/// The observer takes no other mutex, so the program may wait for this one under any.
#[derive(Clone)]
pub struct SharedReader(Arc<Mutex<Reader>>);

impl SharedReader {
    pub fn new(reader: Reader) -> Self {
        Self(Arc::new(Mutex::new(reader)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Reader> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// It returns its id, and the time of its last poll.
type Thread = JoinHandle<(u32, Instant)>;

#[derive(Default)]
pub struct Observer {
    /// The thread, after the flag that stops it.
    running: Option<(Arc<AtomicBool>, Thread)>,
    last_poll: Option<Instant>,
}

fn observe(readers: &[SharedReader], is_done: &AtomicBool, mut last_poll: Instant) -> Instant {
    loop {
        // All poll together, so that nested checks find a hang together.
        let is_due = last_poll.elapsed() >= PERIOD;
        if is_due {
            last_poll = Instant::now();
        }
        let is_behind = readers.iter().filter(|it| it.lock().observe(is_due)).count() > 0;
        if !is_behind {
            thread::park_timeout(IDLE_SLEEP);
        }
        // Relaxed: the flag publishes no data.
        if is_done.load(Relaxed) {
            return last_poll;
        }
    }
}

/// Starts a thread that gets none of the program's signals.
fn spawn<T: Send + 'static>(run: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<T>> {
    // SAFETY: any bytes are a set of signals, and the caller's mask is put back.
    unsafe {
        let (mut all, mut before) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let thread = thread::Builder::new().name("rlock".into()).spawn(run);
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        thread
    }
}

impl Observer {
    /// Observes these, and no others. With none, the process has no such thread on return.
    pub fn restart(&mut self, readers: Vec<SharedReader>) -> io::Result<()> {
        if let Some((is_done, thread)) = self.running.take() {
            // Relaxed: as in `observe`.
            is_done.store(true, Relaxed);
            thread.thread().unpark();
            let (thread, last_poll) = thread.join().unwrap_or((0, Instant::now()));
            self.last_poll = Some(last_poll);
            // The kernel counts the thread for a moment longer.
            while Path::new(&format!("/proc/self/task/{thread}")).exists() {
                thread::sleep(Duration::from_micros(50));
            }
        }
        if !readers.is_empty() {
            let is_done = Arc::new(AtomicBool::new(false));
            let (theirs, last_poll) = (is_done.clone(), self.last_poll.unwrap_or(Instant::now()));
            let thread = spawn(move || (thread_id(), observe(&readers, &theirs, last_poll)))?;
            self.running = Some((is_done, thread));
        }
        Ok(())
    }
}
