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
use rlock_core::sys::PID_BITS;
use rlock_record::Recorder;

use super::reader::Reader;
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
    last_token: u64,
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
        sessions.all.iter_mut().for_each(|it| it.recorder = it.recorder.for_thread(id));
        work(sessions)
    })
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
    /// The thread id that stands for a greenlet. These count down from the largest thread id, since
    /// the kernel uses the large ones last.
    #[cold]
    fn id_of_greenlet(&mut self, greenlet: usize) -> u32 {
        self.all.iter().for_each(|session| session.recorder.expect_virtual_threads());
        let next = (1 << PID_BITS) - 1 - self.greenlets.len() as u32 % (1 << (PID_BITS - 1));
        *self.greenlets.entry(greenlet).or_insert(next)
    }

    fn publish(&mut self) {
        DEPTH.store(self.all.iter().map(Session::depth).max().unwrap_or(0), Relaxed);
        let mut readers = self.all.iter().flat_map(|session| &session.reader);
        ENDS_HANGS.store(readers.any(Reader::ends_hangs), Relaxed);
        if self.all.is_empty() {
            self.greenlets = HashMap::default();
        }
    }

    /// Returns the session's token.
    pub fn start(
        &mut self,
        recorder: Recorder,
        reader: Option<Reader>,
        explains_interrupts: bool,
    ) -> u64 {
        self.last_token += 1;
        self.all.push(Session::new(self.last_token, recorder, reader, explains_interrupts));
        self.publish();
        self.last_token
    }

    /// `None` once it has stopped, and in the child of a `fork`.
    pub fn find(&mut self, token: u64) -> Option<&mut Session> {
        self.all.iter_mut().find(|session| session.token == token)
    }

    pub fn stop(&mut self, token: u64) -> Option<Session> {
        let session = self.all.remove(self.all.iter().position(|it| it.token == token)?);
        self.publish();
        Some(session)
    }
}

/// Only the recording of the `rlock` command goes on in the child of a `fork`.
extern "C" fn in_child() {
    // SAFETY: the child has one thread, and nothing forks under the mutex.
    let inherited = unsafe { SHARED.0.get().replace(Mutex::new(None)) };
    // If a thread with no interpreter has forked, another may have been half way through a change.
    let sessions = inherited.try_lock().ok().and_then(|mut sessions| sessions.take());
    std::mem::forget(inherited);
    let mut sessions = sessions.unwrap_or_default();
    // This is no place to drop Python objects.
    sessions.all.extract_if(.., |session| session.reader.is_some()).for_each(std::mem::forget);
    sessions.all.iter_mut().for_each(|session| session.waits.clear());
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
            sessions.start(recorder, None, true);
        }
        // SAFETY: CPython never unloads an extension.
        match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
            0 => Ok(()),
            code => Err(std::io::Error::from_raw_os_error(code)),
        }
    })
}
