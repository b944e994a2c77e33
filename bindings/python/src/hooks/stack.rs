//! Python stacks, and which of their frames are the user's.

use std::cell::OnceCell;
use std::sync::OnceLock;

use foldhash::HashSet;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};
use pyo3::{ffi, intern};
use rlock_record::format::{FRAMES, Kind, WHOLE_FRAMES};
use rlock_report::model::Frame;

use super::attribute;

/// How many frames of libraries are passed in search of the user's.
const MAX_LIBRARY_FRAMES: usize = 24;
const PACKAGES: [&str; 2] = ["/site-packages/", "/dist-packages/"];
/// These only pass a call on, so a stack leaves them out.
const WRAPPERS: [&str; 5] = [
    "threading",
    "contextlib",
    "asyncio.locks",
    "multiprocessing.context",
    "multiprocessing.synchronize",
];
/// A lock that these files make is their caller's.
const MAKE_LOCKS: [&str; 5] = [
    "/threading.py",
    "/rlock/_patch.py",
    "/rlock/_hooks/multiprocess.py",
    "/multiprocessing/context.py",
    "/multiprocessing/synchronize.py",
];
/// The functions of `threading` that use a lock for the program: a thread's target may be a lock's
/// method, and the rest are `Condition`'s and `_PyRLock`'s.
const USE_PROGRAMS_LOCKS: [&str; 7] =
    ["run", "acquire", "release", "__enter__", "__exit__", "_release_save", "_acquire_restore"];
/// What calls a notebook's cell is not the user's program.
const RUNS_CELLS: &str = "IPython.core.interactiveshell";

/// Each ends in a slash.
struct Folders {
    standard_library: String,
    /// Where installers put a package's commands.
    scripts: String,
    rlock: String,
}

static FOLDERS: OnceLock<Folders> = OnceLock::new();

pub fn find_folders(py: Python<'_>) -> PyResult<()> {
    let folder_of = |module: &str| {
        let file = py.import(module).and_then(|module| module.getattr("__file__")?.extract());
        let folder = |file: String| Some(file[..=file.rfind('/')?].to_owned());
        // No path has a NUL.
        file.ok().and_then(folder).unwrap_or_else(|| "\0".into())
    };
    let scripts = format!("{}/bin/", py.import("sys")?.getattr("prefix")?);
    let (standard_library, rlock) = (folder_of("threading"), folder_of("rlock"));
    FOLDERS.get_or_init(|| Folders { standard_library, scripts, rlock });
    Ok(())
}

/// A library's file, as a path from where it is installed. `None` for a file of the user's.
fn within_library(file: &str) -> Option<&str> {
    let folders = FOLDERS.get()?;
    let installed = || PACKAGES.iter().find_map(|folder| Some(file.split_once(folder)?.1));
    (file.starts_with(&folders.rlock).then_some("rlock"))
        .or_else(installed)
        .or_else(|| file.strip_prefix(&folders.standard_library))
        .or_else(|| file.strip_prefix(&folders.scripts))
        .or_else(|| file.strip_prefix("<frozen ")?.strip_suffix('>'))
}

/// One frame.
struct Call<'py> {
    code: Bound<'py, PyAny>,
    /// An offset in the code, which is much quicker to get than a line. In 3.10 it is the line.
    position: i32,
}

impl<'py> Call<'py> {
    fn of(frame: &Bound<'py, PyAny>) -> Self {
        let (py, frame) = (frame.py(), frame.as_ptr().cast());
        // SAFETY: a live frame. Its code is a new reference, and never null.
        unsafe {
            #[cfg(Py_3_11)]
            let position = ffi::PyFrame_GetLasti(frame);
            #[cfg(not(Py_3_11))]
            let position = ffi::PyFrame_GetLineNumber(frame);
            Self { code: Bound::from_owned_ptr(py, ffi::PyFrame_GetCode(frame).cast()), position }
        }
    }

    fn line(&self) -> i32 {
        if cfg!(not(Py_3_11)) {
            return self.position;
        }
        // SAFETY: a live code object.
        unsafe { ffi::PyCode_Addr2Line(self.code.as_ptr().cast(), self.position) }
    }

    /// A code object's attributes are plain fields, so this runs no Python code.
    fn with_text<T: Default>(&self, name: &Bound<'_, PyString>, read: impl FnOnce(&str) -> T) -> T {
        let text = self.code.getattr(name).ok().and_then(|it| it.cast_into::<PyString>().ok());
        text.map(|text| read(&text.to_string_lossy())).unwrap_or_default()
    }

    fn with_file<T: Default>(&self, read: impl FnOnce(&str) -> T) -> T {
        self.with_text(intern!(self.code.py(), "co_filename"), read)
    }

    fn with_function<T: Default>(&self, read: impl FnOnce(&str) -> T) -> T {
        self.with_text(intern!(self.code.py(), "co_name"), read)
    }

    /// Whether it is in a library's file whose path has this ending.
    fn is_in(&self, ending: &str) -> bool {
        self.with_file(|file| file.ends_with(ending) && within_library(file).is_some())
    }

    fn only_makes_locks(&self) -> bool {
        MAKE_LOCKS.iter().any(|ending| self.is_in(ending))
    }

    fn is_threadings(&self, functions: &[&str]) -> bool {
        self.with_function(|name| functions.contains(&name)) && self.is_in("/threading.py")
    }

    fn frame(&self) -> Frame {
        let (file, line) = (self.with_file(str::to_owned), u32::try_from(self.line()).unwrap_or(0));
        let dotted = |path: &str| {
            path.trim_end_matches(".py").trim_end_matches("/__init__").replace('/', ".")
        };
        let library = within_library(&file).map(dotted);
        Frame {
            function: Some(self.with_function(str::to_owned)),
            line: Some(line),
            offset: line.into(),
            library: Some(library.is_some()),
            module: library.or_else(|| Some(file.clone())),
            file: Some(file),
            symbol: None,
        }
    }
}

/// Each call's code, by its address, and position. It stands for one stack for as long as
/// [`Stack::codes`] are kept alive.
pub type Key = Vec<[usize; 2]>;

/// The caller's innermost frames.
pub struct Stack<'py> {
    calls: Vec<Call<'py>>,
    pub key: Key,
    /// The call has made a lock, and not used one.
    pub has_made_lock: bool,
    /// The call begins a `with` block, whose end releases the lock.
    pub is_scoped: bool,
    /// It may have further callers.
    pub is_cut: bool,
    whole: OnceCell<Box<Self>>,
}

impl<'py> Stack<'py> {
    /// Up to `depth` frames, counted from the first of the user's.
    ///
    /// This can start a garbage collection, and so run any Python code.
    pub fn capture(py: Python<'py>, depth: usize) -> Self {
        let mut calls = Vec::with_capacity(2 * depth);
        let (mut end, mut has_users) = (MAX_LIBRARY_FRAMES, false);
        let mut all = frames(py).map(|frame| Call::of(&frame));
        while let Some(call) = (calls.len() < end).then(|| all.next()).flatten() {
            if !has_users && call.with_file(|file| within_library(file).is_none()) {
                (end, has_users) = (calls.len() + depth, true);
            }
            calls.push(call);
        }
        Self { is_cut: calls.len() == end, ..Self::of(calls) }
    }

    fn of(calls: Vec<Call<'py>>) -> Self {
        let key = calls.iter().map(|it| [it.code.as_ptr().addr(), it.position as usize]).collect();
        let (has_made_lock, is_scoped, is_cut, whole) = Default::default();
        Self { calls, key, has_made_lock, is_scoped, is_cut, whole }
    }

    /// Reads the callers that were cut off. As in C, each is kept once beyond the first [`FRAMES`],
    /// so recursion takes no room. Like [`Self::capture`], this can run any Python code.
    pub fn read_whole(&self) {
        let is_missing = self.is_cut && self.whole.get().is_none();
        let Some(first) = self.calls.first().filter(|_| is_missing) else { return };
        let mut seen = HashSet::default();
        let calls = frames(first.code.py()).map(|frame| Call::of(&frame)).enumerate();
        let calls =
            calls.filter(|(depth, call)| seen.insert(call.code.as_ptr()) || *depth < FRAMES);
        _ = self.whole.set(Box::new(Self::of(calls.map(|it| it.1).take(WHOLE_FRAMES).collect())));
    }

    /// What [`Self::read_whole`] has read.
    pub fn whole(&self) -> Option<&Self> {
        self.whole.get().map(Box::as_ref)
    }

    pub fn codes(&self) -> impl Iterator<Item = Py<PyAny>> {
        self.calls.iter().map(|call| call.code.clone().unbind())
    }

    /// Leaves out our own frames. So it does the wrappers, unless that leaves no frame.
    pub fn frames(&self) -> Vec<Frame> {
        let is_in = |frame: &Frame, modules: &[&str]| {
            frame.library == Some(true)
                && frame.module.as_deref().is_some_and(|name| modules.contains(&name))
        };
        let frames = self.calls.iter().map(Call::frame);
        let all = Vec::from_iter(frames.filter(|frame| !is_in(frame, &["rlock"])));
        let in_cell = all.iter().take_while(|frame| !is_in(frame, &[RUNS_CELLS]));
        let own = Vec::from_iter(in_cell.filter(|frame| !is_in(frame, &WRAPPERS)).cloned());
        if own.is_empty() { all } else { own }
    }

    /// Whether the call came straight from this function of `threading`'s.
    pub fn is_from_threading(&self, function: &str) -> bool {
        self.calls.first().is_some_and(|call| call.is_threadings(&[function]))
    }

    /// Whether a `Manager`'s server makes the call for a proxy. The proxy's own call sets the order.
    pub fn is_for_proxy(&self) -> bool {
        self.calls.iter().find(|call| !call.only_makes_locks()).is_some_and(|call| {
            call.with_function(|name| name == "serve_client") && call.is_in("/managers.py")
        })
    }

    /// Whether a module's top-level code is among the callers.
    pub fn is_importing(&self) -> bool {
        let is_module = |call: &Call<'_>| call.with_function(|name| name == "<module>");
        self.calls.iter().any(|it| is_module(it) && it.with_file(|file| !file.starts_with('<')))
    }

    /// The kind of a wait on a condition or an event, which may be part of a class that is written
    /// in Python.
    pub fn kind_of_wait(&self, kind: Kind) -> Kind {
        let mut calls = self.calls.iter().peekable();
        // Past `threading.Condition`'s own frames.
        calls.next_if(|call| call.is_threadings(&["wait"]));
        calls.next_if(|call| call.is_threadings(&["wait_for"]));
        match (kind, calls.next()) {
            (Kind::Event, Some(call)) if call.is_in("/rlock/_barrier.py") => Kind::Barrier,
            (Kind::Cond, Some(call)) if call.is_in("/queue.py") => Kind::Queue,
            (Kind::Cond, Some(call)) if call.is_threadings(&["wait"]) => Kind::Event,
            (Kind::Cond, Some(call)) if call.is_threadings(&["acquire"]) => Kind::Semaphore,
            (Kind::Cond, Some(call)) if call.is_threadings(&["_enter", "_wait"]) => Kind::Barrier,
            _ => kind,
        }
    }

    /// Where the lock that the call has made is about to be stored, such as `Cache._lock`.
    pub fn attribute(&self) -> Option<String> {
        let call = self.calls.iter().find(|call| self.has_made_lock && !call.only_makes_locks())?;
        attribute::after_call(&call.code, call.position.try_into().ok()?)
    }

    /// The variables of the module whose top-level code made the call, perhaps through a constructor
    /// of `threading`'s.
    pub fn calling_module(&self) -> Option<Bound<'py, PyDict>> {
        let depth = self.calls.iter().position(|call| !call.only_makes_locks())?;
        self.calls[depth].with_function(|name| name == "<module>").then_some(())?;
        let frame = frames(self.calls[depth].code.py()).nth(depth)?;
        frame.getattr("f_globals").ok()?.cast_into().ok()
    }
}

fn running_frame(py: Python<'_>) -> Option<Bound<'_, PyAny>> {
    // SAFETY: attached. The result is borrowed, or null without an error.
    unsafe { Bound::from_borrowed_ptr_or_opt(py, ffi::PyEval_GetFrame().cast()) }
}

/// The caller's frames, innermost first.
fn frames(py: Python<'_>) -> impl Iterator<Item = Bound<'_, PyAny>> {
    let mut last: Option<Bound<'_, PyAny>> = None;
    // Not `successors`, which would make an object of one frame too many.
    std::iter::from_fn(move || {
        last = last.as_ref().map_or_else(|| running_frame(py), caller_of);
        last.clone()
    })
    .fuse()
}

fn caller_of<'py>(frame: &Bound<'py, PyAny>) -> Option<Bound<'py, PyAny>> {
    // SAFETY: a live frame of this thread. The result is a new reference, or null.
    let caller = unsafe {
        Bound::from_owned_ptr_or_opt(frame.py(), ffi::PyFrame_GetBack(frame.as_ptr().cast()).cast())
    };
    if caller.is_none() {
        // Out of memory, the stack is only shorter.
        drop(PyErr::take(frame.py()));
    }
    caller
}

/// The variables of the user's module that made the call, perhaps through a library.
pub fn users_variables(py: Python<'_>) -> Option<Bound<'_, PyDict>> {
    let is_users =
        |it: &Bound<'_, PyAny>| Call::of(it).with_file(|file| within_library(file).is_none());
    frames(py).take(5).find(is_users)?.getattr("f_globals").ok()?.cast_into().ok()
}

/// Whether the caller is the import system, our own hooks, or `threading` at its own work. Those
/// use locks as signals, and to guard their own state.
pub fn is_called_by_interpreter(py: Python<'_>) -> bool {
    running_frame(py).map(|frame| Call::of(&frame)).is_some_and(|call| {
        call.is_in("<frozen importlib._bootstrap>")
            || call.is_in("/rlock/_hooks/layer.py")
            || call.is_in("/threading.py") && !call.is_threadings(&USE_PROGRAMS_LOCKS)
    })
}

/// Whether the caller is a queue or a pool of `multiprocessing`. Those hold their locks only to use
/// a pipe, but idle workers wait for them, and are killed holding them.
pub fn is_called_by_process_queue(py: Python<'_>) -> bool {
    let call = frames(py).map(|frame| Call::of(&frame)).find(|call| !call.only_makes_locks());
    let files = ["/multiprocessing/queues.py", "/multiprocessing/pool.py"];
    call.is_some_and(|call| files.iter().any(|file| call.is_in(file)))
}

/// [`Stack::is_from_threading`], without reading the whole stack.
pub fn is_called_by_threading(py: Python<'_>, function: &str) -> bool {
    running_frame(py).is_some_and(|frame| Call::of(&frame).is_threadings(&[function]))
}
