//! Which modules of a process define libc's lock calls, and which make them.

use crate::calls::{CALL_COUNT, CallId, Families, Family};
use crate::text::{after, ends_with, equal};

/// A program or shared library: loaded in this process, or read from a file by `rlock status`.
pub trait Module {
    /// Whether it holds the copy of rlock that is deciding.
    fn is_self(&self) -> bool;

    /// Empty for a program.
    fn soname(&self) -> &[u8];

    /// The address of the default version of its own `name`.
    fn definition(&self, name: &str) -> Option<usize>;

    fn for_each_import(&self, visit: &mut dyn FnMut(&[u8], Import));
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Import {
    /// Through the PLT.
    Call,
    Data,
}

/// The form that a copy of rlock has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    Preload,
    SharedLibrary,
    /// `librlock.a`, inside a program or another library.
    #[default]
    Archive,
}

impl Role {
    pub fn of(soname: &[u8]) -> Self {
        match soname {
            _ if after(soname, "librlock_preload.").is_some() => Self::Preload,
            _ if after(soname, "librlock.").is_some() => Self::SharedLibrary,
            _ => Self::Archive,
        }
    }
}

/// `librlock_pthread.so`, which only forwards; see `link/filter.c`.
fn is_filter(module: &impl Module) -> bool {
    after(module.soname(), "librlock_pthread.").is_some()
}

fn is_glibc(module: &impl Module) -> bool {
    module.definition("gnu_get_libc_version").is_some()
}

/// Before 2.34, glibc is two libraries.
pub fn is_libc(module: &impl Module) -> bool {
    module.definition("pthread_getconcurrency").is_some() || is_glibc(module)
}

fn has_sanitizer(module: &impl Module) -> bool {
    module.definition("__sanitizer_print_stack_trace").is_some()
}

/// Who defines the calls, up to libc.
pub struct Definers {
    pub role: Role,
    /// For each call, the first definition after this copy's, or else libc's; or 0.
    pub next: [usize; CALL_COUNT],
    /// A wrapper is any definer but libc, rlock and the sanitizers. It comes before or after this copy.
    pub wrapped_before: Families,
    pub wrapped_after: Families,
    pub sanitized: Families,
    pub is_behind_libc: bool,
    /// These two count only if they are ahead of libc.
    pub has_filter: bool,
    pub has_other_preload: bool,
    /// The process has a shared libc, and it is not glibc.
    pub has_other_libc: bool,
}

impl Definers {
    /// `modules` are in the order in which the loader searches them.
    pub fn survey(modules: impl Iterator<Item = impl Module>) -> Self {
        let mut found = Self {
            role: Role::Archive,
            next: [0; CALL_COUNT],
            wrapped_before: Families::NONE,
            wrapped_after: Families::NONE,
            sanitized: Families::NONE,
            is_behind_libc: false,
            has_filter: false,
            has_other_preload: false,
            has_other_libc: false,
        };
        let (mut is_past_self, mut is_past_libc, mut has_glibc) = (false, false, false);
        let mut in_libc = [false; CALL_COUNT];
        for module in modules {
            let role = Role::of(module.soname());
            if module.is_self() {
                (is_past_self, found.is_behind_libc, found.role) = (true, is_past_libc, role);
                continue;
            }
            if is_filter(&module) {
                found.has_filter |= !is_past_libc;
                continue;
            }
            let is_libc = is_libc(&module);
            has_glibc |= is_libc && is_glibc(&module);
            // Behind libc, only its other half can matter.
            for &call in CallId::ALL.iter().filter(|_| is_libc || !is_past_libc || !has_glibc) {
                let (at, family) = (call as usize, call.family());
                let Some(address) = module.definition(call.name()).filter(|_| !in_libc[at]) else {
                    continue;
                };
                if found.next[at] == 0 && (is_libc || is_past_self) {
                    found.next[at] = address;
                }
                match role {
                    _ if is_libc => in_libc[at] = true,
                    Role::Preload => found.has_other_preload = true,
                    _ if has_sanitizer(&module) => found.sanitized |= family.into(),
                    _ if is_past_self => found.wrapped_after |= family.objects() | family.into(),
                    _ => found.wrapped_before |= family.objects() | family.into(),
                }
            }
            is_past_libc |= is_libc;
        }
        found.has_other_libc = is_past_libc && !has_glibc;
        found
    }
}

/// Who makes the calls.
#[derive(Clone, Copy, Default)]
pub struct Callers {
    /// Some code was compiled with `rlock_pthread.h`.
    pub is_rebuilt: bool,
    /// By rlock's own names.
    pub renamed: Families,
    /// By pthread's or C11's names, or perhaps so once `dlopen` has loaded more code.
    pub untouched: Families,
}

impl Callers {
    /// Adds what the modules' imports show.
    pub fn survey(mut self, modules: impl Iterator<Item = impl Module>) -> Self {
        for module in modules {
            let (soname, has_sanitizer) = (module.soname(), has_sanitizer(&module));
            let is_runtime = Role::of(soname) != Role::Archive
                || after(soname, "libgcc_s.").is_some()
                || is_filter(&module)
                || is_libc(&module)
                || (has_sanitizer && !soname.is_empty());
            if is_runtime {
                continue;
            }
            // A program with a sanitizer inside defines pthread's names, and so imports none.
            if has_sanitizer {
                self.untouched = Families::ALL;
            }
            // librlock.a itself imports every call, as data. A library that hides its names still has
            // the probe of c/old_release.c.
            let mut has_archive =
                module.is_self() || module.definition("rlock_mutex_lock").is_some();
            module.for_each_import(&mut |name, _| {
                has_archive |= equal(name, "rlock_mutex_lock_slow2")
            });
            module.for_each_import(&mut |name, import| {
                self.note_import(name, import == Import::Call || !has_archive);
            });
        }
        self
    }

    fn note_import(&mut self, name: &[u8], counts_libcs: bool) {
        if let Some(call) = after(name, "rlock_") {
            if ends_with(call, "_compat") || after(call, "pthread_h_").is_some() {
                self.is_rebuilt = true;
            // `setname` takes no lock, and `slow2` is the probe in c/old_release.c.
            } else if !ends_with(call, "_setname") && !ends_with(call, "_slow2") {
                self.renamed |= family_of(call);
            }
        } else if equal(name, "dlopen") || equal(name, "dlmopen") {
            self.untouched = Families::ALL;
        } else if counts_libcs {
            self.untouched |= match after(name, "pthread_").or_else(|| after(name, "__pthread_")) {
                Some(call) => family_of(call),
                None if after(name, "mtx_").is_some() => Family::Mutex.into(),
                None if after(name, "cnd_").is_some() => Family::Cond.into(),
                None if equal(name, "call_once") => Family::Once.into(),
                None => Families::NONE,
            };
        }
    }
}

/// The family of a call that has lost its `pthread_` or `rlock_`.
fn family_of(call: &[u8]) -> Families {
    use Family::*;
    let prefixes = [
        ("mutex_", Mutex),
        ("cond_", Cond),
        ("rwlock_", RwLock),
        ("barrier_", Barrier),
        ("spin_", Spin),
        ("once", Once),
    ];
    let found = prefixes.into_iter().find(|(prefix, _)| after(call, prefix).is_some());
    found.map_or(Families::NONE, |(_, family)| family.into())
}
