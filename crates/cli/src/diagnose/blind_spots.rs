//! What the check cannot see of the programs that recorded, going by their files.

use std::collections::HashMap;
use std::path::Path;

use memchr::memmem;
use rlock_analyze::check::Programs;
use rlock_report::model::Gap;
use rlock_report::model::frames::file_name;

use crate::run::{contents, preloadable};
use Sign::{File, Symbol, Text};

/// What shows that a module uses a kind of lock.
enum Sign {
    /// The start of a symbol's name. `*` stands for any text, once.
    Symbol(&'static str),
    /// A constant, which is still there in a stripped file that holds the lock's code.
    Text(&'static str),
    /// The file name of a runtime, which takes its locks for the program.
    File(&'static str),
}

/// A kind of lock that is built on futexes or atomics, and so makes no call that rlock serves.
struct Kind {
    /// The name of its gap.
    name: &'static str,
    signs: &'static [Sign],
    /// How the file names of its own libraries begin. Those have the signs whether it is used or not.
    libraries: &'static [&'static str],
}

const KINDS: [Kind; 7] = [
    Kind {
        name: "Abseil",
        signs: &[Symbol("_ZN4absl*5Mutex"), Text("illegal recursion into Mutex code")],
        libraries: &["libabsl"],
    },
    Kind {
        name: "GLib",
        signs: &[Symbol("g_mutex_lock"), Symbol("g_bit_lock"), Symbol("g_pointer_bit_lock")],
        libraries: &["libglib-", "libgobject-", "libgio-", "libgmodule-"],
    },
    Kind { name: "Java", signs: &[File("libjvm.so")], libraries: &[] },
    Kind {
        name: "OpenMP",
        signs: &[Symbol("omp_set_*lock"), Symbol("GOMP_critical"), Symbol("__kmpc_critical")],
        libraries: &["libgomp", "libomp", "libiomp"],
    },
    Kind {
        name: "Qt",
        signs: &[
            Symbol("_ZN6QMutex"),
            Symbol("_ZN11QBasicMutex"),
            Symbol("_ZN15QRecursiveMutex"),
            Symbol("_ZN14QReadWriteLock"),
        ],
        libraries: &["libQt"],
    },
    // Its standard library always holds its mutex, so a file does not show whether that is used.
    Kind { name: "Rust", signs: &[Text("library/std/src/")], libraries: &[] },
    Kind {
        name: "TBB",
        signs: &[Symbol("_ZN3tbb*wait_on_address"), Symbol("_ZN3tbb*_mutex")],
        libraries: &["libtbb"],
    },
];

/// Where the system keeps its libraries. Their locks are taken to stay inside them.
const SYSTEM: [&str; 4] = ["/lib", "/lib64", "/usr/lib", "/usr/lib64"];
/// Only rlock's command and its Python extension hold this text. They hold every sign too.
const OWN_MARK: &str = "the table of the locks that bypass rlock";

pub fn gaps(programs: &Programs) -> Vec<Gap> {
    let gap = |path: &Path| Some(Gap::in_program(&path.to_string_lossy(), blind_spot(path)?));
    let mut gaps = Vec::from_iter(programs.executables().filter_map(gap));
    // Only the preload library tells of threads, so a static program may have had them.
    let unknown = programs.executables().filter(|it| preloadable::is_static_with_rlock(it));
    let mut known = HashMap::new();
    for (program, module) in programs.threaded().chain(unknown.map(|it| (it, it))) {
        let (is_program, module) = (module == program, module.canonicalize());
        let Ok(module) = module else { continue };
        let kinds = known.entry(module.clone()).or_insert_with(|| kinds_in(&module, is_program));
        let (program, module) = (program.to_string_lossy(), module.to_string_lossy());
        let user = if is_program { String::new() } else { format!(", in {module}") };
        gaps.extend(kinds.iter().map(|kind| {
            let reason = format!("{program} has threads, and {kind}'s locks bypass rlock{user}");
            let aliases = [file_name(&program), &program, file_name(&module)];
            aliases.into_iter().fold(Gap::new(*kind, reason), Gap::also_named)
        }));
    }
    gaps
}

/// The names of the kinds of lock that a module uses.
fn kinds_in(module: &Path, is_program: bool) -> Vec<&'static str> {
    let file = module.file_name().unwrap_or_default().to_string_lossy();
    let holds = |bytes: &[u8], text: &str| memmem::find(bytes, text.as_bytes()).is_some();
    let find = |constants: &[u8], symbols: &[&[u8]]| {
        let shows = |sign: &Sign| match *sign {
            Symbol(pattern) => {
                let (start, later) = pattern.split_once('*').unwrap_or((pattern, ""));
                let mut rests = symbols.iter().filter_map(|it| it.strip_prefix(start.as_bytes()));
                rests.any(|rest| holds(rest, later))
            }
            Text(text) => holds(constants, text) && !holds(constants, OWN_MARK),
            File(name) => file == name,
        };
        let users =
            KINDS.iter().filter(|kind| !kind.libraries.iter().any(|it| file.starts_with(it)));
        Vec::from_iter(users.filter(|kind| kind.signs.iter().any(shows)).map(|kind| kind.name))
    };
    let is_read = is_program || !SYSTEM.iter().any(|folder| module.starts_with(folder));
    is_read.then(|| contents::with_names(module, find)).flatten().unwrap_or_else(|| find(&[], &[]))
}

/// What the check cannot see of a program that recorded.
fn blind_spot(program: &Path) -> Option<&'static str> {
    let data = contents::static_data(program);
    if contents::has_another_release(&data) {
        Some("holds another release of rlock")
    } else {
        contents::is_go(&data).then_some("is written in Go, whose locks and children bypass libc")
    }
}
