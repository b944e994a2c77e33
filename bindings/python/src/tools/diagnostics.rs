//! The private names under `rlock.diagnostics` and the pytest plug-in. Reports pass as JSON.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rlock_analyze::check::Suppressions;
use rlock_record::Recorder;
use rlock_record::format::{CHECK, PROFILE};
use rlock_report::escape;
use rlock_report::model::read_text;
use rlock_report::model::{Gap, Report};
use rlock_report::output::text;
use rlock_report::output::{Output, Readers};

use crate::hooks::sessions::with_all;
use crate::hooks::{self, Hangs, Memory, Orders, Reader, Session, SharedReader};

fn invalid(error: impl ToString) -> PyErr {
    PyValueError::new_err(error.to_string())
}

/// Records every thread from now until stop().
///
/// With a `hang_timeout`, in seconds, a check refuses no acquire at once.
#[pyclass(module = "rlock._rlock", frozen)]
struct Recording(u64);

impl Recording {
    /// `None` once it has stopped, and in the child of a `fork`.
    fn read<T>(&self, read: impl FnOnce(&mut Reader) -> T) -> Option<T> {
        with_all(|sessions| Some(read(&mut sessions.find(self.0)?.reader.as_ref()?.lock())))
    }
}

#[pymethods]
impl Recording {
    #[new]
    #[pyo3(signature = (*, profile, check, loud, suppress, hang_timeout))]
    fn new(
        profile: bool,
        check: bool,
        loud: bool,
        suppress: Vec<PathBuf>,
        hang_timeout: Option<f64>,
    ) -> PyResult<Self> {
        let mut suppressions = Suppressions::default();
        for path in suppress {
            let cannot = |cause| invalid(format!("cannot read '{}': {cause}", escape(&path)));
            suppressions.load(&path).map_err(cannot)?;
        }
        let limit = |seconds| Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX);
        let are_refused = check && hang_timeout.is_none();
        let hangs = Hangs {
            are_refused,
            limit: hang_timeout.filter(|_| check).map(limit),
            are_shown: loud,
        };
        let modes = (u64::from(profile) * PROFILE) | (u64::from(check) * CHECK);
        let memory = if check { Memory::shared() } else { Memory::private() }?;
        let recorder = Recorder::over(&memory.contents.recording, modes);
        recorder.note_python();
        let reader = SharedReader::new(Reader::new(memory.contents, hangs, suppressions));
        let mut session = Session::new(recorder, hangs, Some(memory));
        session.reader = Some(reader);
        Ok(Self(with_all(|sessions| sessions.start(session))))
    }

    /// Make this check incomplete, unless a suppression accepts the gap.
    fn add_gap(&self, name: &str, reason: &str) {
        self.read(|it| it.checker.as_mut().map(|it| it.add_gap(Gap::new(name, reason))));
    }

    /// Say what makes locks from here on, or None for a test's own code.
    fn set_scope(&self, scope: Option<String>) {
        with_all(|it| it.find(self.0).map(|it| it.births.get_or_insert_default().scope = scope));
    }

    /// Say whether the hang time-out applies to the main thread's waits, as it does at first.
    fn set_timed(&self, is_timed: bool) {
        with_all(|sessions| sessions.find(self.0).map(|it| it.is_timed = is_timed));
    }

    fn has_seen_a_lock(&self) -> bool {
        self.read(|reader| reader.file().checker.serials.get() > 0).unwrap_or(false)
    }

    /// Return the orders of locks so far, or None if set_scope() was never called.
    fn orders(&self) -> PyResult<Option<String>> {
        let orders = with_all(|sessions| Orders::of(sessions.find(self.0)?));
        orders.map(|orders| serde_json::to_string(&orders)).transpose().map_err(invalid)
    }

    /// Add orders that other processes have recorded.
    fn replay(&self, orders: &str) -> PyResult<()> {
        let orders: Orders = serde_json::from_str(orders).map_err(invalid)?;
        let outcome = with_all(|sessions| orders.replay(sessions.find(self.0)?.recorder));
        outcome.ok_or_else(|| invalid("these orders cannot be added"))
    }

    /// Give a name, in UTF-8, to a lock that has been used.
    fn name(&self, lock: &Bound<'_, PyAny>, name: &str) {
        if let Some(id) = hooks::id_of(lock) {
            with_all(|sessions| sessions.find(self.0).map(|it| it.name(id, name, false)));
        }
    }

    /// Return the check so far, or None if it cannot have changed since the last call.
    fn news(&self) -> PyResult<Option<String>> {
        let check = self.read(Reader::news).flatten();
        check.map(|check| serde_json::to_string(&check)).transpose().map_err(invalid)
    }

    /// Stop, and return the report and the suppressions that would accept its findings; or None in
    /// the child of a fork.
    fn stop(
        &self,
        py: Python<'_>,
        command: Vec<String>,
        with_entries: bool,
    ) -> PyResult<Option<(String, BTreeSet<String>)>> {
        let session = with_all(|sessions| sessions.stop(self.0));
        let Some(reader) = session.as_ref().and_then(|it| it.reader.as_ref()) else {
            return Ok(None);
        };
        let (report, entries) = py.detach(|| reader.lock().report(command, with_entries));
        Ok(Some((serde_json::to_string(&report).map_err(invalid)?, entries)))
    }
}

/// Make every check that this process writes to incomplete.
#[pyfunction]
fn note_gap(name: &str, reason: &str) {
    with_all(|sessions| sessions.all.iter().for_each(|it| it.recorder.note_gap(name, reason)));
}

/// Return whether a report has a check that fails.
#[pyfunction]
fn fails(report: &str, is_strict: bool) -> PyResult<bool> {
    let report: Report = serde_json::from_str(report).map_err(invalid)?;
    Ok(report.check.is_some_and(|check| check.fails(is_strict)))
}

/// Return a report as text.
#[pyfunction]
fn render(report: &str) -> PyResult<String> {
    Ok(text::render(&serde_json::from_str(report).map_err(invalid)?, false))
}

/// Return the lines of a report that say what limits the program.
#[pyfunction]
fn render_limits(report: &str) -> PyResult<Vec<String>> {
    Ok(text::limits(&serde_json::from_str(report).map_err(invalid)?))
}

/// Return a report's `check` as text.
#[pyfunction]
fn render_check(check: &str) -> PyResult<String> {
    Ok(text::render_check(&serde_json::from_str(check).map_err(invalid)?))
}

/// Return a file's text, decoded as a file of suppressions is.
#[pyfunction]
fn read_file(py: Python<'_>, path: PathBuf) -> PyResult<String> {
    py.detach(|| read_text(&path)).map_err(invalid)
}

/// Replace a file, whole or not at all. Only its owner may read a private one.
#[pyfunction]
#[pyo3(signature = (path, text, *, private))]
fn write_file(py: Python<'_>, path: PathBuf, text: &str, private: bool) -> PyResult<()> {
    let readers = if private { Readers::Owner } else { Readers::Usual };
    let write = || Output::open(&path, readers)?.write(|out| out.write_all(text.as_bytes()));
    py.detach(write).map_err(|error| match error.raw_os_error() {
        Some(number) => PyOSError::new_err((number, error.to_string(), path.into_os_string())),
        None => error.into(),
    })
}

/// Return text with its control characters spelt out.
#[pyfunction(name = "escape")]
fn escape_text(text: &str) -> String {
    escape(text)
}

/// Return a time as reports write it.
#[pyfunction]
fn duration(nanoseconds: u64) -> String {
    text::time(nanoseconds)
}

/// Name the locks in a module's variables, in every recording.
#[pyfunction]
fn name_variables(variables: &Bound<'_, PyDict>) -> PyResult<()> {
    hooks::variables::search(variables)
}

/// Return the address by which recordings know a lock, or None for any other object.
#[pyfunction]
fn lock_address(lock: &Bound<'_, PyAny>) -> Option<u64> {
    hooks::id_of(lock).map(|id| id.address)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Recording>()?;
    module.add_function(wrap_pyfunction!(note_gap, module)?)?;
    module.add_function(wrap_pyfunction!(fails, module)?)?;
    module.add_function(wrap_pyfunction!(render, module)?)?;
    module.add_function(wrap_pyfunction!(render_limits, module)?)?;
    module.add_function(wrap_pyfunction!(render_check, module)?)?;
    module.add_function(wrap_pyfunction!(read_file, module)?)?;
    module.add_function(wrap_pyfunction!(write_file, module)?)?;
    module.add_function(wrap_pyfunction!(escape_text, module)?)?;
    module.add_function(wrap_pyfunction!(duration, module)?)?;
    module.add_function(wrap_pyfunction!(name_variables, module)?)?;
    module.add_function(wrap_pyfunction!(lock_address, module)?)
}
