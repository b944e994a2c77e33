//! The private functions under the hooks for `asyncio`. `thread` is the id that stands for a task.

use pyo3::prelude::*;

use crate::hooks::{self, Foreign, Hooked, sessions, tasks};
use crate::timeout::Timeout;
use crate::wait;

/// Return an id that no thread is likely to have.
#[pyfunction]
fn new_thread_id() -> u32 {
    sessions::with_all(sessions::Sessions::new_virtual_thread)
}

#[pyfunction]
fn task_acquiring(lock: &Bound<'_, PyAny>, thread: u32, must_wait: bool) -> PyResult<()> {
    if hooks::is_on() {
        tasks::acquiring(lock.py(), Foreign::of(lock, "asyncio.Lock")?.id(), thread, must_wait);
    }
    Ok(())
}

#[pyfunction]
fn task_acquired(lock: &Bound<'_, PyAny>, thread: u32, is_taken: bool) {
    if let Some(foreign) = Foreign::find(lock).filter(|_| hooks::is_on()) {
        tasks::acquired(lock.py(), foreign.id(), thread, is_taken);
    }
}

/// Any task may release, and `wait_for` acquires in a task of its own.
#[pyfunction]
fn task_releasing(lock: &Bound<'_, PyAny>) {
    Foreign::find(lock).iter().for_each(hooks::reset);
}

/// Record that `event_loop` waits until `select(timeout)` gives events.
#[pyfunction]
fn wait_in_loop(
    select: &Bound<'_, PyAny>,
    event_loop: &Bound<'_, PyAny>,
    has_input: bool,
) -> PyResult<()> {
    let call = tasks::before_idle_loop(event_loop, has_input);
    let outcome = wait::unless_hung(Timeout::Never, |timeout| match timeout {
        Timeout::Never => select.call1((None::<f64>,)).map(|_| true),
        Timeout::After(time) => select.call1((time.as_secs_f64(),))?.is_truthy(),
    });
    call.end(outcome).map(drop)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(new_thread_id, module)?)?;
    module.add_function(wrap_pyfunction!(task_acquiring, module)?)?;
    module.add_function(wrap_pyfunction!(task_acquired, module)?)?;
    module.add_function(wrap_pyfunction!(task_releasing, module)?)?;
    module.add_function(wrap_pyfunction!(wait_in_loop, module)?)
}
