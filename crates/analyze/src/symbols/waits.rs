//! Tells what a thread waits for from the functions on its stack.

use rlock_record::format::Kind;
use rlock_report::model::frames::file_name;
use rlock_report::model::{Frame, Stack};

use super::address_map::Location;
use super::lock_names::kind_name;
use super::names::{Names, is_in_rlock};

/// Words in the names of rlock's and glibc's functions. The first that matches decides.
const WAITS_BY_NAME: [(&str, WaitKind); 10] = [
    ("lll_lock_wait_private", WaitKind::LibcLock),
    ("rwlock", WaitKind::Known(Kind::RwLock)),
    ("mutex", WaitKind::Known(Kind::Mutex)),
    ("cond", WaitKind::Known(Kind::Cond)),
    ("ticket", WaitKind::Known(Kind::Ticket)),
    ("sem", WaitKind::Known(Kind::Semaphore)),
    ("barrier", WaitKind::Known(Kind::Barrier)),
    ("once", WaitKind::Known(Kind::Once)),
    ("join", WaitKind::Known(Kind::Join)),
    ("group", WaitKind::Known(Kind::WaitGroup)),
];
/// How the names of glibc's waiting functions start, for a static program.
const GLIBC_PREFIXES: [&str; 6] =
    ["__futex_", "__lll_", "__new_sem_", "__pthread_", "___pthread_", "pthread_"];
/// A futex is a lock if the function that sleeps on it has one of these words in its name, as in
/// Rust's `Mutex::lock_contended` and InnoDB's `ssux_lock_impl::wait`.
const LOCK_WORDS: [&str; 3] = ["lock", "mutex", "rwlock"];

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum WaitKind {
    Known(Kind),
    /// One of glibc's inner locks, such as `malloc`'s or a `FILE`'s.
    LibcLock,
    /// A lock that the program built on a futex.
    FutexLock,
    Futex,
}

impl WaitKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Known(kind) => kind_name(kind),
            Self::LibcLock => "libc_lock",
            Self::FutexLock | Self::Futex => "futex",
        }
    }

    pub fn is_lock(self) -> bool {
        match self {
            Self::Known(kind) => kind.is_lock(),
            Self::LibcLock | Self::FutexLock => true,
            Self::Futex => false,
        }
    }
}

/// Whose code made a futex call.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Library {
    Rlock,
    Glibc,
    Other,
}

fn is_in_glibc(frame: &Frame) -> bool {
    let starts_with_any =
        |name: &str, starts: &[&str]| starts.iter().any(|it| name.starts_with(it));
    let is_its_file =
        |path| starts_with_any(file_name(path), &["libc.so.6", "libc-2", "libpthread"]);
    frame.module.as_deref().is_some_and(is_its_file)
        || frame.function.as_deref().is_some_and(|name| starts_with_any(name, &GLIBC_PREFIXES))
}

impl Names {
    /// A frame with no line and no inlined calls. Reading those would hold up the sampling.
    fn bare_frame(&self, Location { module, address }: Location) -> Frame {
        let module = module.map(|module| &self.addresses.modules[module]);
        Frame {
            function: module.and_then(|it| Some(it.symbol(address.wrapping_sub(1))?.0)),
            module: module.map(|it| it.path()),
            ..Frame::default()
        }
    }

    /// What the names on a stack from [`Self::unwind`] say about its futex wait.
    pub(crate) fn classify_wait(&self, locations: &[Location]) -> (WaitKind, Library) {
        let (mut kind, mut library) = (None, Library::Other);
        for frame in locations.iter().map(|&location| self.bare_frame(location)) {
            let name = frame.function.as_deref().unwrap_or_default().to_lowercase();
            if name == "syscall" || name.ends_with("::futex_wait") {
                continue;
            } else if is_in_rlock(&frame) {
                library = Library::Rlock;
            } else if is_in_glibc(&frame) {
                library = if library == Library::Other { Library::Glibc } else { library };
            } else {
                let mut words = name.split(|it: char| !it.is_alphabetic());
                let is_lock = library == Library::Other && words.any(|it| LOCK_WORDS.contains(&it));
                kind = kind.or(is_lock.then_some(WaitKind::FutexLock));
                break;
            }
            kind = kind.or(WAITS_BY_NAME.iter().find(|it| name.contains(it.0)).map(|it| it.1));
        }
        (kind.unwrap_or(WaitKind::Futex), library)
    }

    /// Symbolises a stack from [`Self::unwind`], from where the program called rlock or glibc. For
    /// one of glibc's inner locks it keeps the function that was called, which names the lock.
    pub(crate) fn sleeping_stack(&mut self, locations: &[Location], kind: WaitKind) -> Stack {
        let mut stack = self.stack(locations);
        let inner = stack.iter().take_while(|it| is_in_rlock(it) || is_in_glibc(it)).count();
        stack.split_off(inner.saturating_sub(usize::from(kind == WaitKind::LibcLock)))
    }
}
