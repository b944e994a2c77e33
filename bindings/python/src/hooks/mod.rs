//! The calls that a lock makes to the profiler and the checker, which reach `rlock-record`.
//!
//! [`acquiring`] opens a lock call. Its edges are [`LockCall::before_wait`], [`LockCall::acquired`]
//! and [`releasing`]. The lock keeps its control flow, and no hook touches it. While [`is_on`], the
//! fast calls leave their work to the ordinary methods, which call the hooks.
//!
//! Each recording is a `Session`: the `rlock` command's, or a block's or pytest's, which has a
//! [`Reader`] in the process that began it.

mod attribute;
mod foreign;
pub mod libraries;
mod lock_id;
mod memory;
mod observer;
mod orders;
mod reader;
mod session;
pub mod sessions;
mod stack;
pub mod variables;

use std::cell::{Cell, OnceCell};

use pyo3::exceptions::{PyKeyboardInterrupt, PyRuntimeError};
use pyo3::prelude::*;
pub use rlock_record::format::Kind;

use crate::timeout::Timeout;
pub use foreign::Foreign;
use lock_id::address_of;
pub(crate) use lock_id::exclusive_lock;
pub use lock_id::{Access, Hooked, LockId, add_class, id_of};
pub use memory::Memory;
pub use observer::SharedReader;
pub use orders::Orders;
pub use reader::{Hangs, Reader};
pub use session::Session;
pub use sessions::ends_hangs;
use sessions::{as_caller, as_task, with_all};
use stack::Stack;
pub use stack::{is_called_by_interpreter, is_called_by_process_queue, is_called_by_threading};

pyo3::create_exception!(
    rlock,
    DeadlockError,
    PyRuntimeError,
    "Raised under rlock.check() by an acquire that would wait for ever."
);

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    stack::find_folders(module.py())?;
    attribute::find_opcodes(module.py())?;
    foreign::install(module.py());
    sessions::install()?;
    module.add("DeadlockError", module.py().get_type::<DeadlockError>())
}

#[inline]
pub fn is_on() -> bool {
    sessions::depth() != 0
}

/// For `?` in a fast call, which leaves a recorded call to the ordinary method.
#[inline]
pub fn off() -> Option<()> {
    (!is_on()).then_some(())
}

fn stack(py: Python<'_>) -> Stack<'_> {
    Stack::capture(py, sessions::depth())
}

/// Comes before [`Session::note_order`]. A suppression may name a caller at any depth, but only the
/// first call to set an order pays for reading them all.
fn read_whole_if_new(id: LockId, stack: &Stack<'_>, task: Option<u32>) {
    let mut is_new = false;
    if stack.is_cut {
        as_task(task, |session| is_new |= session.new_order(id, stack).is_some());
    }
    if is_new {
        stack.read_whole();
    }
}

pub fn in_each(mut record: impl FnMut(&mut Session)) {
    as_caller(|sessions| sessions.all.iter_mut().for_each(&mut record));
}

/// A lock has been made. Reports will name it after this place.
#[inline]
pub fn made(py: Python<'_>, lock: &impl Hooked) {
    if is_on() {
        let mut stack = stack(py);
        stack.has_made_lock = true;
        with_all(|it| {
            it.all.iter_mut().for_each(|session| session.register(lock.id(), &stack));
            give_shared_name(&mut it.all, lock.id(), lock.shared_name());
        });
        if let Some(variables) = stack.calling_module() {
            variables::search_later(&variables);
        }
    }
}

/// The caller has used a lock whose making was not seen, and may have it in a variable.
fn search_callers_variables(py: Python<'_>) {
    stack::users_variables(py).iter().for_each(variables::search_later);
}

/// Names the locks that modules have made lately.
fn name_new_locks(py: Python<'_>) {
    for variables in with_all(|sessions| std::mem::take(&mut sessions.unsearched)) {
        // A lock may be held by now, so a name is not worth an error.
        _ = variables::search(variables.bind(py));
    }
}

/// Comes after the lock is registered.
fn give_shared_name(sessions: &mut [Session], id: LockId, name: Option<&str>) {
    if let Some(name) = name {
        sessions.iter_mut().for_each(|session| session.name(id, name, true));
    }
}

/// The lock has been made free without a release, as after a `fork`.
pub fn reset(lock: &impl Hooked) {
    if is_on() {
        with_all(|it| it.all.iter_mut().for_each(|session| session.reset(lock.id())));
    }
}

/// The lock is being dropped, so the next one at its address is another.
#[inline]
pub fn forget(id: impl FnOnce() -> LockId) {
    if is_on() {
        let id = id();
        with_all(|sessions| sessions.all.iter_mut().for_each(|session| session.forget(id)));
    }
}

/// One call of `acquire`. It does nothing if no recording was on when the call began.
pub struct LockCall<'py>(Option<Box<RecordedCall<'py>>>);

struct RecordedCall<'py> {
    py: Python<'py>,
    id: LockId,
    shared_name: Option<String>,
    timeout: Timeout,
    stack: OnceCell<Stack<'py>>,
    /// It ends a wait on a condition.
    is_retake: bool,
    has_waited: bool,
}

/// The thread is about to try for a lock.
#[inline]
pub fn acquiring<'py>(py: Python<'py>, lock: &impl Hooked, timeout: Timeout) -> LockCall<'py> {
    LockCall(is_on().then(|| RecordedCall::open(py, lock.id(), lock.shared_name(), timeout)))
}

impl LockCall<'_> {
    /// Marks the call as the end of a wait on a condition.
    #[inline]
    pub fn retaking(mut self) -> Self {
        self.0.iter_mut().for_each(|call| call.is_retake = true);
        self
    }

    /// Marks the call as the start of a `with` block, if it `is_scoped`. No other thread will end
    /// such a hold.
    #[inline]
    pub fn scoped(mut self, is_scoped: bool) -> Self {
        let stacks = self.0.iter_mut().filter_map(|call| call.stack.get_mut());
        stacks.for_each(|stack| stack.is_scoped = is_scoped);
        self
    }

    /// The first attempt has failed. Raises if a check finds that the wait could never end.
    #[inline]
    pub fn before_wait(&mut self) -> PyResult<()> {
        self.0.as_mut().map_or(Ok(()), |call| call.before_wait())
    }

    #[inline]
    pub fn acquired(self) {
        if let Some(call) = self.0 {
            call.acquired();
        }
    }

    /// The wait has ended without the lock.
    #[inline]
    pub fn gave_up(self, outcome: &PyResult<bool>) {
        if let Some(call) = self.0.filter(|call| call.has_waited) {
            end_wait(call.py, call.id.address, outcome);
        }
    }
}

impl<'py> RecordedCall<'py> {
    #[cold]
    fn open(py: Python<'py>, id: LockId, shared_name: Option<&str>, timeout: Timeout) -> Box<Self> {
        let (stack, shared_name) = (OnceCell::new(), shared_name.map(String::from));
        let mut call = Box::new(Self {
            py,
            id,
            shared_name,
            timeout,
            stack,
            is_retake: false,
            has_waited: false,
        });
        // Reading the stack now keeps it out of the hold. But a failed try would not need it.
        if timeout != Timeout::NOW {
            // `threading.Condition` retakes a `Lock` by an ordinary acquire.
            call.is_retake = call.stack().is_from_threading("_acquire_restore")
                && as_caller(|sessions| {
                    sessions.all.iter().any(|it| it.expects_retake(id.address))
                });
        }
        if timeout == Timeout::Never && !call.is_retake {
            read_whole_if_new(id, call.stack(), None);
        }
        call
    }

    fn stack(&self) -> &Stack<'py> {
        self.stack.get_or_init(|| stack(self.py))
    }

    /// Records under the sessions' mutex, and then names the locks that modules have made lately.
    fn record<T>(&self, record: impl FnOnce(&mut [Session], &Stack<'py>) -> T) -> T {
        let stack = self.stack();
        let (outcome, has_new_locks) = as_caller(|sessions| {
            let outcome = record(&mut sessions.all, stack);
            give_shared_name(&mut sessions.all, self.id, self.shared_name.as_deref());
            (outcome, !sessions.unsearched.is_empty())
        });
        if has_new_locks {
            name_new_locks(self.py);
        }
        outcome
    }

    #[cold]
    fn before_wait(&mut self) -> PyResult<()> {
        if self.timeout == Timeout::NOW {
            return Ok(());
        }
        let (id, is_retake, is_blocking) =
            (self.id, self.is_retake, self.timeout == Timeout::Never);
        if is_blocking && with_all(|it| it.all.iter().any(|it| it.recorder.checks())) {
            // The wait may become a finding.
            self.stack().read_whole();
        }
        self.record(|sessions, stack| {
            // Libraries use the interpreter's locks as signals, so those are never refused.
            if is_blocking && !is_retake && !id.is_foreign {
                let refusals = sessions.iter_mut().filter_map(|it| refusal(it, id, stack));
                // Not `next`: every check must record the deadlock.
                if let Some(message) = refusals.reduce(|first, _| first) {
                    return Err(DeadlockError::new_err(message));
                }
            }
            for session in sessions {
                if is_retake {
                    session.end_wait(id.address, false);
                } else {
                    session.note_order(id, stack, is_blocking);
                }
                session.before_wait(id, stack, is_blocking, is_retake);
            }
            Ok(())
        })?;
        self.has_waited = true;
        Ok(())
    }

    #[cold]
    fn acquired(&self) {
        self.record(|sessions, stack| {
            for session in sessions {
                if self.has_waited || self.is_retake {
                    session.end_wait(self.id.address, true);
                } else {
                    session.note_order(self.id, stack, self.timeout == Timeout::Never);
                }
                session.acquired(self.id, stack);
            }
        });
    }
}

/// If a wait without a time-out could never end, and the session is to say so at once: why.
fn refusal(session: &mut Session, id: LockId, stack: &Stack<'_>) -> Option<String> {
    session.hangs.are_refused.then_some(())?;
    let (recorder, needs) = (session.recorder, session.need(id, stack));
    // A thread's latest wait comes first, and counts.
    let others = session.waits.iter().rev().filter_map(|wait| Some((wait.thread, wait.needs?)));
    let waits = [(recorder.thread(), needs)].into_iter().chain(others);
    let waits = waits.map(|(thread, needs)| (recorder.for_thread(thread).thread_key(), needs));
    let class = id.class;
    Some(match session.reader.as_ref()?.lock().deadlock(waits)? {
        1 => format!("this thread already holds the {class} that it asks for"),
        threads => format!("waiting for this {class} would deadlock {threads} threads"),
    })
}

fn end_wait(py: Python<'_>, address: u64, outcome: &PyResult<bool>) {
    if let Err(error) = outcome {
        explain_interrupt(py, error);
        in_each(|Session { reader, recorder, .. }| {
            reader.iter().for_each(|it| it.lock().note_interrupt(recorder.thread_key()));
        });
    }
    in_each(|session| session.end_wait(address, matches!(outcome, Ok(true))));
}

thread_local! {
    static IS_STARTING_COND_WAIT: Cell<bool> = const { Cell::new(false) };
}

/// `threading.Condition.wait` releases a `Lock` by an ordinary release, which only the stack tells
/// apart. It is read only while this is set.
pub fn set_starting_cond_wait(is_starting: bool) {
    IS_STARTING_COND_WAIT.set(is_starting);
}

/// The thread is about to release a lock. This comes first, so no two holds overlap in a recording.
#[cold]
pub fn releasing(py: Python<'_>, lock: &impl Hooked) {
    if IS_STARTING_COND_WAIT.get() && is_called_by_threading(py, "_release_save") {
        return releasing_for_cond_wait(py, lock);
    }
    let id = lock.id();
    let needs_stack = as_caller(|sessions| {
        let needs_stack = sessions.all.iter().any(|it| it.needs_stack_to_release(id));
        if !needs_stack {
            sessions.all.iter_mut().for_each(|session| session.releasing(id, None));
        }
        needs_stack
    });
    if needs_stack {
        let stack = stack(py);
        stack.read_whole();
        in_each(|session| session.releasing(id, Some(&stack)));
    }
}

/// [`releasing`], at the start of a wait on a condition.
///
/// The thread cannot go on without the lock, so it counts as needing it from here. Any deadlock
/// through it is then closed by some other thread, which can raise; this one could not.
pub fn releasing_for_cond_wait(py: Python<'_>, lock: &impl Hooked) {
    if is_on() {
        let (id, stack) = (lock.id(), stack(py));
        read_whole_if_new(id, &stack, None);
        in_each(|session| {
            let needs_stack = session.needs_stack_to_release(id);
            session.releasing(id, needs_stack.then_some(&stack));
            session.note_order(id, &stack, true);
            session.expect_retake(id, &stack);
        });
    }
}

/// The wait that [`releasing_for_cond_wait`] announced will not take place.
pub fn cancel_retake(lock: &impl Hooked) {
    if is_on() {
        in_each(|session| session.end_wait(lock.id().address, false));
    }
}

/// A wait for anything but a lock. It has the object's address, unless nothing is being recorded.
#[must_use]
pub struct OtherWait<'py>(Python<'py>, Option<u64>);

/// The thread is about to wait for `object`, which is not a lock.
#[inline]
pub fn before_other_wait<'py, T>(
    py: Python<'py>,
    kind: Kind,
    object: &T,
    timeout: Timeout,
) -> OtherWait<'py> {
    if !is_on() || timeout == Timeout::NOW {
        return OtherWait(py, None);
    }
    begin_other_wait(py, (kind, address_of(object)), timeout == Timeout::Never, 0)
}

/// The thread is about to join `thread`, whose id is `native_id`, or unknown if that is 0.
pub fn before_join<'py>(
    thread: &Bound<'py, PyAny>,
    native_id: u32,
    is_blocking: bool,
) -> OtherWait<'py> {
    begin_other_wait(
        thread.py(),
        (Kind::Join, thread.as_ptr().addr() as u64),
        is_blocking,
        native_id,
    )
}

#[cold]
fn begin_other_wait(
    py: Python<'_>,
    (kind, address): (Kind, u64),
    is_blocking: bool,
    joined: u32,
) -> OtherWait<'_> {
    let stack = stack(py);
    let kind = stack.kind_of_wait(kind);
    in_each(|session| session.before_other_wait((kind, address), &stack, is_blocking, joined));
    OtherWait(py, Some(address))
}

impl OtherWait<'_> {
    /// Records the wait's `outcome`, which is false at a time-out, and returns it.
    #[inline]
    pub fn end(self, outcome: PyResult<bool>) -> PyResult<bool> {
        if let Self(py, Some(address)) = self {
            end_wait(py, address, &outcome);
        }
        outcome
    }
}

/// Comes before a call that may wake those who wait for `object`.
#[inline]
pub fn will_wake<T>(py: Python<'_>, object: &T) {
    let address = address_of(object);
    if is_on() && with_all(|it| it.all.iter().any(|it| it.recorder.is_awaited(address))) {
        let stack = stack(py);
        in_each(|session| session.will_wake(address, &stack));
    }
}

/// Raises if the caller's wait is to be given up as a hang; see [`Hangs`].
pub fn check_hang(is_main_thread: bool) -> PyResult<()> {
    if !ends_hangs() {
        return Ok(());
    }
    let message = as_caller(|it| it.all.iter().find_map(|it| it.hang(is_main_thread)));
    message.map_or(Ok(()), |message| Err(DeadlockError::new_err(message)))
}

/// Who waits for whom. With `if_shown`, only from a recording that shows its hangs.
pub fn blocked_threads(if_shown: bool) -> Option<String> {
    let is_wanted = |it: &&Session| if if_shown { it.hangs.are_shown } else { it.ends_hangs() };
    with_all(|sessions| sessions.all.iter().find(is_wanted).map(Session::blocked_threads))
}

/// Prints who waits for whom. Ctrl-C ends the main thread's wait and releases its locks, so no
/// later report could show this.
#[cold]
fn explain_interrupt(py: Python<'_>, error: &PyErr) {
    if !error.is_instance_of::<PyKeyboardInterrupt>(py) {
        return;
    }
    if let Some(text) = blocked_threads(true) {
        let write = || {
            let text =
                py.import("rlock.diagnostics._report")?.call_method1("with_cells", (text,))?;
            py.import("sys")?.getattr("stderr")?.call_method1("write", (text,))
        };
        // There is nowhere left to report a failed write.
        let _ = write();
    }
}
