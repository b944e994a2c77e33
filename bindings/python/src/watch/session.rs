//! The private functions under `rlock.diagnostics`.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pyo3::prelude::*;

use super::contention::Contention;
use super::findings::Finding;
use super::recorder::{Label, Recorder};
use super::{DEPTH, DeadlockError, recorders, stop_in_child};
use crate::condition::Condition;
use crate::locks::subject_of;

#[derive(IntoPyObject)]
struct Recording {
    stacks: Vec<Vec<(Py<PyAny>, i32)>>,
    alive: HashSet<u64>,
    locks: Vec<(Label, Contention)>,
    findings: Vec<Finding>,
    complete: bool,
    dropped_wait_ns: u64,
    dropped: Dropped,
}

#[derive(IntoPyObject)]
struct Dropped {
    waits: u64,
    stacks: u64,
    orders: u64,
    acquires: u64,
    findings: u64,
}

fn publish_depth(all: &[Recorder]) {
    DEPTH.store(all.iter().map(Recorder::depth).max().unwrap_or(0), Relaxed);
}

/// Start a check or a profile, and return its token.
#[pyfunction]
fn start_recording(checks: bool) -> u64 {
    // Relaxed: only has to be unique.
    static TOKENS: AtomicU64 = AtomicU64::new(0);
    let token = TOKENS.fetch_add(1, Relaxed);
    let mut all = recorders();
    all.push(Recorder::new(token, checks));
    publish_depth(&all);
    token
}

/// End a recording and return it, or None in the child of a fork.
#[pyfunction]
fn stop_recording(py: Python<'_>, token: u64) -> Option<Recording> {
    let mut recorder = {
        let mut all = recorders();
        let index = all.iter().position(|recorder| recorder.token == token)?;
        let recorder = all.remove(index);
        publish_depth(&all);
        recorder
    };
    let alive = recorder.close();
    let Recorder { stacks, ledger, mut findings, dropped_acquires, .. } = recorder;
    let complete = py.detach(|| findings.search());
    Some(Recording {
        alive,
        complete,
        dropped_wait_ns: ledger.dropped.1,
        dropped: Dropped {
            waits: ledger.dropped.0,
            stacks: stacks.dropped,
            orders: findings.dropped_orders,
            acquires: dropped_acquires,
            findings: findings.dropped,
        },
        stacks: stacks.frames,
        locks: ledger.into_rows(),
        findings: findings.list,
    })
}

/// Return the address by which recordings know a lock, or None for any other object.
#[pyfunction]
fn lock_address(lock: &Bound<'_, PyAny>) -> Option<usize> {
    let lock = match lock.cast::<Condition>() {
        Ok(condition) => condition.get().lock_object(lock.py()).ok()?,
        Err(_) => lock,
    };
    subject_of(lock).map(|subject| subject.address)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // SAFETY: the handler only stores to statics, and CPython never unloads an extension.
    match unsafe { libc::pthread_atfork(None, None, Some(stop_in_child)) } {
        0 => {}
        code => return Err(std::io::Error::from_raw_os_error(code).into()),
    }
    module.add("DeadlockError", module.py().get_type::<DeadlockError>())?;
    module.add_function(wrap_pyfunction!(start_recording, module)?)?;
    module.add_function(wrap_pyfunction!(stop_recording, module)?)?;
    module.add_function(wrap_pyfunction!(lock_address, module)?)
}
