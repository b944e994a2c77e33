//! The private names under the hooks for other libraries' locks, and for event loops.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use pyo3::prelude::*;

use crate::hooks::{self, Foreign, Hooked, LockId, libraries, sessions};
use crate::timeout::Timeout;
use crate::wait;

/// Return an id that no thread is likely to have.
#[pyfunction]
fn new_thread_id() -> u32 {
    sessions::with_all(sessions::Sessions::new_virtual_thread)
}

/// Records the locks of one class. `task` is from new_thread_id(), or None for the calling thread.
#[pyclass(module = "rlock._rlock", frozen)]
struct LockClass(&'static str);

#[pymethods]
impl LockClass {
    #[new]
    fn new(name: String) -> Self {
        Self(name.leak())
    }

    /// Make `lock` one with every other that has this `name`, in any process. So is `beneath`.
    #[pyo3(signature = (lock, name, beneath = None))]
    fn share(
        &self,
        lock: &Bound<'_, PyAny>,
        name: &[u8],
        beneath: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let token = BuildHasherDefault::<DefaultHasher>::default().hash_one(name);
        for object in [lock].into_iter().chain(beneath).filter(|it| Foreign::find(it).is_none()) {
            Foreign::register(object, lock, LockId::shared(token, self.0))?;
        }
        Ok(())
    }

    fn made(&self, lock: &Bound<'_, PyAny>) -> PyResult<()> {
        if !hooks::is_called_by_process_queue(lock.py()) {
            hooks::made(lock.py(), &Foreign::of(lock, self.0)?);
        }
        Ok(())
    }

    fn acquiring(&self, lock: &Bound<'_, PyAny>, task: Option<u32>, waits: bool) -> PyResult<()> {
        libraries::acquiring(lock.py(), Foreign::of(lock, self.0)?.id(), task, waits);
        Ok(())
    }

    fn acquired(&self, lock: &Bound<'_, PyAny>, task: Option<u32>, is_taken: bool) -> PyResult<()> {
        libraries::acquired(lock.py(), Foreign::of(lock, self.0)?.id(), task, is_taken);
        Ok(())
    }

    fn releasing(&self, lock: &Bound<'_, PyAny>, task: Option<u32>) -> PyResult<()> {
        let foreign = Foreign::of(lock, self.0)?;
        match task {
            Some(task) => libraries::task_releasing(lock.py(), foreign.id(), task),
            None => hooks::releasing(lock.py(), &foreign),
        }
        Ok(())
    }
}

/// Return whether any check knows of a lock that this thread holds.
#[pyfunction]
fn holds_a_lock() -> bool {
    sessions::as_caller(|sessions| sessions.all.iter().any(|it| it.holds().next().is_some()))
}

/// Return the seconds after which a wait of this thread is to raise, or None.
#[pyfunction]
fn hang_timeout() -> Option<f64> {
    let limit = |it: &hooks::Session| it.hangs.limit.filter(|_| it.is_timed);
    let limit = sessions::with_all(|sessions| sessions.all.iter().filter_map(limit).min());
    limit.filter(|_| wait::is_main_thread()).map(|limit| limit.as_secs_f64())
}

/// Return who waits for whom, or None. With `if_shown`, a quiet block and pytest give None.
#[pyfunction]
fn blocked_threads(if_shown: bool) -> Option<String> {
    hooks::blocked_threads(if_shown)
}

/// Record that `event_loop` waits until `select(timeout)` gives events.
#[pyfunction]
fn wait_in_loop(
    select: &Bound<'_, PyAny>,
    event_loop: &Bound<'_, PyAny>,
    has_input: bool,
) -> PyResult<()> {
    let call = libraries::before_idle_loop(event_loop, has_input);
    let outcome = wait::unless_hung(select.py(), Timeout::Never, |timeout| match timeout {
        Timeout::Never => select.call1((None::<f64>,)).map(|_| true),
        Timeout::After(time) => select.call1((time.as_secs_f64(),))?.is_truthy(),
    });
    call.end(outcome).map(drop)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(new_thread_id, module)?)?;
    module.add_class::<LockClass>()?;
    module.add_function(wrap_pyfunction!(holds_a_lock, module)?)?;
    module.add_function(wrap_pyfunction!(hang_timeout, module)?)?;
    module.add_function(wrap_pyfunction!(blocked_threads, module)?)?;
    module.add_function(wrap_pyfunction!(wait_in_loop, module)?)
}
