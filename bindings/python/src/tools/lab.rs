//! The engine of `rlock bench`, as lists of dictionaries. `rlock.lab` wraps them in tables.

use std::ops::ControlFlow;
use std::time::Duration;

use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rlock_lab::{Error, Measurement, Plan, Progress, RacePlan, RaceResult, Report, Value};

type Rows<'py> = PyResult<Vec<Bound<'py, PyDict>>>;

fn to_python(error: Error) -> PyErr {
    match error {
        Error::Invalid(text) => PyValueError::new_err(text),
        other => PyOSError::new_err(other.to_string()),
    }
}

fn duration(name: &str, seconds: f64) -> PyResult<Duration> {
    Duration::try_from_secs_f64(seconds)
        .map_err(|_| PyValueError::new_err(format!("{name} must be finite and not negative")))
}

fn count<T: TryFrom<i64>>(name: &str, value: i64) -> PyResult<T> {
    T::try_from(value).map_err(|_| PyValueError::new_err(format!("{name} must not be negative")))
}

fn row<'py>(py: Python<'py>, columns: &[&str], values: &[Value]) -> PyResult<Bound<'py, PyDict>> {
    let row = PyDict::new(py);
    for (column, value) in columns.iter().zip(values) {
        match *value {
            Value::Text(text) => row.set_item(column, text),
            Value::Bool(flag) => row.set_item(column, flag),
            Value::Count(count) => row.set_item(column, count),
            Value::Real(real) => row.set_item(column, real),
            Value::Missing => row.set_item(column, py.None()),
        }?;
    }
    Ok(row)
}

/// Runs `experiment` on a thread of its own, while this one runs signal handlers and calls
/// `on_progress(name, threads, fraction)`. An error from either ends the experiment. The experiment's
/// clock thus never waits for the GIL.
fn run_with_progress<Row: Send + 'static>(
    on_progress: &Bound<'_, PyAny>,
    experiment: impl FnOnce(&mut dyn FnMut(Progress) -> ControlFlow<()>) -> Result<Report<Row>, Error>
    + Send
    + 'static,
) -> PyResult<Vec<Row>> {
    let py = on_progress.py();
    let (sender, mut updates) = std::sync::mpsc::channel();
    let engine = std::thread::Builder::new().spawn(move || {
        experiment(&mut |progress| match sender.send(progress) {
            Ok(()) => ControlFlow::Continue(()),
            Err(_) => ControlFlow::Break(()),
        })
    })?;
    let mut relay = || -> PyResult<()> {
        loop {
            let updates = &mut updates;
            let latest = py.detach(move || {
                updates.recv().map(|first| updates.try_iter().last().unwrap_or(first))
            });
            let Ok(Progress { name, threads, fraction, .. }) = latest else { return Ok(()) };
            py.check_signals()?;
            on_progress.call1((name, threads, fraction))?;
        }
    };
    let relayed = relay();
    drop(updates);
    let report =
        py.detach(|| engine.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    relayed?;
    Ok(report.map_err(to_python)?.rows)
}

#[pyfunction]
fn algorithms(py: Python<'_>) -> Rows<'_> {
    let describe = |algorithm: &rlock_lab::Algorithm| {
        let most = algorithm.max_threads.map_or(Value::Missing, |most| Value::Count(most as u64));
        let values = [
            Value::Text(algorithm.name),
            Value::Bool(algorithm.sound),
            most,
            Value::Text(algorithm.summary),
        ];
        row(py, &["name", "sound", "max_threads", "summary"], &values)
    };
    rlock_lab::algorithms().iter().map(describe).collect()
}

/// `length` is the seconds of a run, and how often to repeat them all.
/// `steps` are the seconds to sweep inside the lock, outside it, and spinning.
#[pyfunction]
fn compare<'py>(
    algorithms: Option<Vec<String>>,
    threads: Option<Vec<i64>>,
    workload: &str,
    length: (Option<f64>, usize),
    steps: [Option<Vec<f64>>; 3],
    one_cpu: bool,
    on_progress: &Bound<'py, PyAny>,
) -> Rows<'py> {
    let mut plan = Plan::new(workload.parse().map_err(to_python)?);
    (plan.algorithms, plan.one_cpu) = (algorithms, one_cpu);
    let counts = |all: Vec<i64>| all.into_iter().map(|one| count("threads", one)).collect();
    plan.threads = threads.map(counts).map_or(Ok(None), |all: PyResult<_>| all.map(Some))?;
    let (seconds, runs) = length;
    plan.time = seconds.map_or(Ok(plan.time), |seconds| duration("seconds", seconds))?;
    let durations = |name, all: Option<Vec<f64>>| -> PyResult<Option<Vec<_>>> {
        all.map(|all| all.into_iter().map(|one| duration(name, one)).collect()).transpose()
    };
    let [inside, outside, spin] = steps;
    let steps = [
        durations("inside_ns", inside)?,
        durations("outside_ns", outside)?,
        durations("spin_ns", spin)?,
    ];
    let sweep = plan.sweep(steps.each_ref().map(Option::as_deref));
    let plans = Vec::from_iter((0..runs).flat_map(|_| sweep.clone()));
    let rows =
        run_with_progress(on_progress, move |report| rlock_lab::compare_all(&plans, report))?;
    let convert = |measurement: &Measurement| {
        let row = row(on_progress.py(), &Measurement::COLUMNS, &measurement.values())?;
        row.set_item("per_thread", &measurement.per_thread)?;
        Ok(row)
    };
    rows.iter().map(convert).collect()
}

#[pyfunction]
fn race<'py>(
    methods: Option<Vec<String>>,
    threads: i64,
    adds: i64,
    time_limit: f64,
    one_cpu: bool,
    preempt: bool,
    on_progress: &Bound<'py, PyAny>,
) -> Rows<'py> {
    let mut plan = RacePlan::default();
    plan.preempt = preempt;
    plan.methods = methods.unwrap_or(plan.methods);
    (plan.threads, plan.adds) = (count("threads", threads)?, count("adds", adds)?);
    (plan.time_limit, plan.one_cpu) = (duration("time_limit", time_limit)?, one_cpu);
    let rows = run_with_progress(on_progress, move |report| rlock_lab::race(&plan, report))?;
    rows.iter()
        .map(|result| row(on_progress.py(), &RaceResult::COLUMNS, &result.values()))
        .collect()
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(algorithms, module)?)?;
    module.add_function(wrap_pyfunction!(compare, module)?)?;
    module.add_function(wrap_pyfunction!(race, module)?)
}
