//! Starts the threads of one run together, watches them, and collects their results.

use std::ops::ControlFlow;
use std::sync::{RwLock, mpsc};
use std::time::Duration;
use std::{io, panic, thread};

use crate::host::Usage;
use crate::load::{Load, Meter};
use crate::schedule::Schedule;
use crate::{Error, host};

const REPORT_EVERY: Duration = Duration::from_millis(50);
const STACK: usize = 256 << 10;

/// Gives a value cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
pub struct CachePadded<T>(pub T);

/// Ends the run on every way out, a panic in the observer included.
struct EndOnDrop<'a>(&'a Schedule);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.end();
    }
}

/// A run that was not stopped.
pub struct Finished<T> {
    /// What each thread returned.
    pub results: Vec<T>,
    pub load: Option<Load>,
}

/// Runs `body` on each thread, with the thread's index. A body must return soon after the schedule
/// is over. Returns `None` if `observe` stopped the run.
pub fn run<T: Send>(
    threads: usize,
    one_cpu: bool,
    schedule: &Schedule,
    body: impl Fn(usize) -> T + Sync,
    mut observe: impl FnMut(Duration) -> ControlFlow<()>,
) -> Result<Option<Finished<T>>, Error> {
    if observe(Duration::ZERO).is_break() {
        return Ok(None);
    }
    let cpu = one_cpu.then(host::this_cpu).transpose().map_err(Error::System)?;
    // The threads start by taking a read lock. Unlike a barrier's waiters, readers leave without
    // waiting for each other.
    let gate = RwLock::new(());
    let (gate, body) = (&gate, &body);
    let outcome = thread::scope(|scope| -> io::Result<_> {
        let closed = gate.write();
        let _end = EndOnDrop(schedule);
        // Each thread sends once when it is ready, and drops its sender when it is done.
        let (sender, news) = mpsc::channel();
        let spawn = |index| {
            let sender = sender.clone();
            thread::Builder::new().stack_size(STACK).spawn_scoped(scope, move || {
                let _ = sender.send(cpu.map_or(Ok(()), host::pin));
                drop(gate.read());
                let before = Usage::of_this_thread();
                (body(index), Usage::of_this_thread().since(before).cpu)
            })
        };
        let workers = (0..threads).map(spawn).collect::<io::Result<Vec<_>>>()?;
        drop(sender);
        news.iter().take(threads).collect::<io::Result<()>>()?;
        let (meter, before) = (Meter::start(cpu), Usage::of_this_thread());
        let start = schedule.start();
        drop(closed);
        loop {
            let left = Some(schedule.advance()).filter(|left| !left.is_zero());
            match news.recv_timeout(left.unwrap_or(REPORT_EVERY).min(REPORT_EVERY)) {
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
                _ if observe(start.elapsed()).is_break() => return Ok(None),
                _ => {}
            }
        }
        let results = workers.into_iter().map(|thread| thread.join());
        let (results, times): (_, Vec<Duration>) =
            results.map(|result| result.unwrap_or_else(|e| panic::resume_unwind(e))).unzip();
        let own = times.iter().sum::<Duration>() + Usage::of_this_thread().since(before).cpu;
        let load = meter.and_then(|meter| meter.finish(threads.min(host::cpus()), own));
        Ok(Some(Finished { results, load }))
    });
    outcome.map_err(Error::System)
}
