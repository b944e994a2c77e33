//! The recordings that are under way in this process.
//!
//! One mutex guards them all. Nothing under it runs Python code, drops a Python object or detaches,
//! so it is safe with and without the GIL.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rlock_record::Recorder;
use rlock_record::format::LAST_THREAD_ID;

use super::observer::Observer;
use super::reader::Hangs;
use super::session::Session;
use crate::greenlets;

/// How many frames the sessions want, or 0 if there is none; and whether any ends hangs.
/// Relaxed throughout: the mutex orders the records, and a stale value only moves the moment at
/// which a thread starts or stops being recorded.
static DEPTH: AtomicUsize = AtomicUsize::new(0);
static ENDS_HANGS: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
pub struct Sessions {
    pub all: Vec<Session>,
    /// The variables of the modules that have made locks since they were last searched.
    pub unsearched: Vec<Py<PyDict>>,
    /// What stands in for each greenlet's thread id, by its address.
    greenlets: HashMap<usize, u32>,
    virtual_threads: u32,
    last_token: u64,
    observer: Observer,
    /// The calls of `os.fork` that are under way.
    forks: u32,
}

struct Shared(UnsafeCell<Mutex<Option<Sessions>>>);

// SAFETY: a mutex, which only `in_child` writes to in any other way.
unsafe impl Sync for Shared {}

static SHARED: Shared = Shared(UnsafeCell::new(Mutex::new(None)));

fn guard() -> MutexGuard<'static, Option<Sessions>> {
    // SAFETY: never borrowed mutably.
    unsafe { &*SHARED.0.get() }.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For work that is not about the calling thread.
pub fn with_all<T>(work: impl FnOnce(&mut Sessions) -> T) -> T {
    work(guard().get_or_insert_default())
}

/// Has each session record for the calling thread, or the greenlet that stands in for one.
pub fn as_caller<T>(work: impl FnOnce(&mut Sessions) -> T) -> T {
    // Whatever Python code this has to run, it runs now, and not when `work` asks again.
    let greenlet = greenlets::ident();
    with_all(|sessions| {
        let id = greenlet.map_or(0, |greenlet| sessions.id_of_greenlet(greenlet));
        sessions.record_for(id);
        work(sessions)
    })
}

/// Has each session record for a virtual thread, or with `None` for the caller.
pub fn as_task(id: Option<u32>, record: impl FnMut(&mut Session)) {
    let each = |sessions: &mut Sessions| sessions.all.iter_mut().for_each(record);
    let Some(id) = id else { return as_caller(each) };
    with_all(|sessions| {
        sessions.record_for(id);
        each(sessions);
    });
}

#[inline]
pub fn depth() -> usize {
    DEPTH.load(Relaxed)
}

/// Whether every wait must call [`super::check_hang`] now and then.
#[inline]
pub fn ends_hangs() -> bool {
    ENDS_HANGS.load(Relaxed)
}

impl Sessions {
    /// An id to stand for a greenlet or a task. These count down from the largest thread id, since
    /// the kernel uses the large ones last.
    pub fn new_virtual_thread(&mut self) -> u32 {
        self.virtual_threads = (self.virtual_threads + 1) % (LAST_THREAD_ID / 2);
        LAST_THREAD_ID - self.virtual_threads
    }

    #[cold]
    fn id_of_greenlet(&mut self, greenlet: usize) -> u32 {
        let id = self.greenlets.get(&greenlet).copied();
        let id = id.unwrap_or_else(|| self.new_virtual_thread());
        *self.greenlets.entry(greenlet).or_insert(id)
    }

    /// `id` is a virtual thread's, or 0 for the caller.
    fn record_for(&mut self, id: u32) {
        if self.all.iter().any(Session::is_over) {
            // This is no place to drop Python objects.
            self.all.extract_if(.., |session| session.is_over()).for_each(std::mem::forget);
            self.publish();
        }
        for session in &mut self.all {
            session.recorder = session.recorder.for_thread(id);
            if id != 0 {
                session.recorder.expect_virtual_thread(id);
            }
        }
    }

    fn publish(&mut self) {
        DEPTH.store(self.all.iter().map(Session::depth).max().unwrap_or(0), Relaxed);
        ENDS_HANGS.store(self.all.iter().any(Session::ends_hangs), Relaxed);
        if self.all.is_empty() {
            self.greenlets = HashMap::default();
        }
    }

    /// Gives the observer this process's own checks. If its thread cannot start, they are incomplete.
    fn restart_observer(&mut self) {
        let checks = self.all.iter().filter(|it| it.recorder.checks() && self.forks == 0);
        if self
            .observer
            .restart(checks.clone().filter_map(|it| it.reader.clone()).collect())
            .is_err()
        {
            checks.for_each(|it| {
                it.recorder.note_gap("limit:observer", "rlock could not start a thread")
            });
        }
    }

    /// Python warns of a `fork` in a process that has other threads, so ours stops for it.
    pub fn set_forking(&mut self, is_forking: bool) {
        self.forks = self.forks.saturating_add_signed(if is_forking { 1 } else { -1 });
        self.restart_observer();
    }

    /// Returns the session's token.
    pub fn start(&mut self, mut session: Session) -> u64 {
        self.last_token += 1;
        session.token = self.last_token;
        self.all.push(session);
        self.publish();
        self.restart_observer();
        self.last_token
    }

    /// `None` once it has stopped.
    pub fn find(&mut self, token: u64) -> Option<&mut Session> {
        self.all.iter_mut().find(|session| session.token == token)
    }

    pub fn stop(&mut self, token: u64) -> Option<Session> {
        let session = self.all.remove(self.all.iter().position(|it| it.token == token)?);
        session.note_earlier_holds_left();
        self.publish();
        self.restart_observer();
        Some(session)
    }
}

extern "C" fn before_fork() {
    with_all(|sessions| {
        for Session { recorder, last_fork, .. } in &mut sessions.all {
            *last_fork = (recorder.for_thread(0).thread_key(), recorder.file().checker.log.head());
        }
    });
}

/// The child of a `fork` goes on writing to each recording that is in shared memory, and reads none.
extern "C" fn in_child() {
    // SAFETY: the child has one thread, and nothing forks under the mutex.
    let inherited = unsafe { SHARED.0.get().replace(Mutex::new(None)) };
    // If a thread with no interpreter has forked, another may have been half way through a change.
    let sessions = inherited.try_lock().ok().and_then(|mut sessions| sessions.take());
    std::mem::forget(inherited);
    let mut sessions = sessions.unwrap_or_default();
    // This is no place to drop Python objects.
    let is_private = |it: &mut Session| it.memory.as_ref().is_some_and(|it| it.path.is_none());
    sessions.all.extract_if(.., is_private).for_each(std::mem::forget);
    std::mem::forget(std::mem::take(&mut sessions.observer));
    sessions.forks = 0;
    for session in &mut sessions.all {
        session.waits.clear();
        std::mem::forget(session.reader.take());
        // The recorder itself notes a `fork` in the command's recording.
        if let Some(memory) = &mut session.memory {
            (memory.file, session.hangs) = (None, Hangs::default());
            session.recorder.for_thread(0).note_fork(session.last_fork);
        }
    }
    sessions.publish();
    *guard() = Some(sessions);
}

/// Joins the recording of the `rlock` command, if this process runs under it.
pub fn install() -> std::io::Result<()> {
    with_all(|sessions| {
        if sessions.last_token != 0 {
            // The module is being imported again.
            return Ok(());
        }
        sessions.last_token = 1;
        if let Some(recorder) = Recorder::get().filter(|recorder| !recorder.is_leased()) {
            sessions.start(Session::new(
                recorder,
                Hangs { are_shown: true, ..Hangs::default() },
                None,
            ));
        }
        // SAFETY: CPython never unloads an extension.
        match unsafe { libc::pthread_atfork(Some(before_fork), None, Some(in_child)) } {
            0 => Ok(()),
            code => Err(std::io::Error::from_raw_os_error(code)),
        }
    })
}
