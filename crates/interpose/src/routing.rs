//! Makes this process's choice, once, and points each call's entry at rlock's function or the next.

use core::ffi::{c_int, c_void};
use core::ptr::{null_mut, with_exposed_provenance_mut};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicU64};

use crate::calls::{CALL_COUNT, CallId, Families, Family};
use crate::decide::{Circumstances, decide};
use crate::loaded::{self, LinkMap, c_string};
use crate::survey::{Callers, Definers, Module, Role, is_libc};
use crate::text::{after, equal};
use crate::verdict::{Reason, Verdict};

type Function = *mut c_void;

/// What only weak symbols can tell, which stable Rust lacks. As in `c/entries.c`.
#[repr(C)]
struct Process {
    modules: *const LinkMap,
    own_dynamic: usize,
    environment: *const *const u8,
    has_tsan: bool,
    has_cxx: bool,
    is_rebuilt: bool,
    has_both_headers: bool,
}

unsafe extern "C" {
    safe fn rlock_private_process() -> Process;
    /// In `rlock-capi`.
    safe fn rlock_private_has_tool() -> bool;

    /// Where each entry jumps. Relaxed throughout: every value is right, and is loaded code.
    safe static rlock_private_targets: [AtomicPtr<c_void>; CALL_COUNT];
    /// rlock's functions, and what the linker bound libc's names to. Either may be null.
    safe static rlock_private_ours: [AtomicPtr<c_void>; CALL_COUNT];
    safe static rlock_private_linked: [AtomicPtr<c_void>; CALL_COUNT];
}

/// 0 until the choice is made. Acquire and release: [`NEXT`] is set wherever it is seen.
static VERDICT: AtomicU64 = AtomicU64::new(0);
/// The definition of each call that comes after this library's, as the loader would find it.
static NEXT: [AtomicPtr<c_void>; CALL_COUNT] = [const { AtomicPtr::new(null_mut()) }; CALL_COUNT];

/// Makes the choice, if no call has made it yet.
#[inline]
pub fn verdict() -> Verdict {
    match VERDICT.load(Acquire) {
        0 => choose(),
        bits => Verdict(bits),
    }
}

#[inline]
pub fn is_preload() -> bool {
    verdict().is_preload()
}

/// False if new conds are to be libc's, for the sake of a library that wraps their calls.
#[inline]
pub fn claims_conds() -> bool {
    verdict().reason(Family::Cond) != Reason::WrappedConds
}

/// Where the entry of a call with one argument jumps.
#[inline]
pub fn target(call: CallId) -> unsafe extern "C" fn(*mut c_void) -> c_int {
    // SAFETY: a target is always a function, and the caller knows which.
    unsafe { core::mem::transmute(rlock_private_targets[call as usize].load(Relaxed)) }
}

/// libc's function, or a wrapper's or a sanitizer's in front of it.
#[unsafe(export_name = "rlock_private_next")]
pub extern "C" fn next(call: CallId) -> Function {
    let (verdict, next) = (verdict(), NEXT[call as usize].load(Relaxed));
    // If libc's name leads to this library, go past it.
    let leads_here = verdict.is_preload() || is_filtered(verdict, call);
    match rlock_private_linked[call as usize].load(Relaxed) {
        linked if next.is_null() || !(leads_here || linked.is_null()) => linked,
        _ => next,
    }
}

/// Whether the calls of code that was not rebuilt go to rlock.
fn is_filtered(verdict: Verdict, call: CallId) -> bool {
    verdict.serves_all() && verdict.reason(call.family()).enters_rlock()
}

/// For `librlock_pthread.so`: where its entry for `name` jumps. It goes by name, since that library
/// may be of another release.
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_pthread_target(name: *const u8) -> Function {
    // SAFETY: the name is a literal of a library that is loaded.
    let name = unsafe { c_string(name) };
    let Some(&call) = CallId::ALL.iter().find(|call| equal(name, call.name())) else {
        return null_mut();
    };
    let table = if is_filtered(verdict(), call) { &rlock_private_ours } else { &NEXT };
    match table[call as usize].load(Relaxed) {
        // An old glibc lacks the calls that take a clock, so this is their stand-in.
        none if none.is_null() => next(call),
        target => target,
    }
}

/// For `link/short_names.c` and `link/programs.c`: the first definition of `name` in a module after
/// this one, or else libc's. This library's own calls need that where libc was loaded before it.
#[unsafe(no_mangle)]
unsafe extern "C" fn rlock_entry_find_next(name: *const u8) -> Function {
    let process = rlock_private_process();
    // SAFETY: the name is an ASCII literal.
    let name = unsafe { str::from_utf8_unchecked(c_string(name)) };
    // SAFETY: the caller runs in a constructor at the latest.
    let modules = || unsafe { loaded::modules(process.modules, process.own_dynamic) };
    let later = modules().skip_while(|module| !module.is_self());
    let others = later.filter(|module| Role::of(module.soname()) == Role::Archive);
    let found = others.chain(modules().filter(is_libc)).find_map(|module| module.definition(name));
    with_exposed_provenance_mut(found.unwrap_or(0))
}

/// Points every entry at its target, as the library loads. A race detector would report a later write.
pub fn aim_all() {
    CallId::ALL.iter().for_each(|&call| _ = aim(call));
}

/// Points an entry at its target, and returns that.
#[unsafe(export_name = "rlock_private_aim")]
extern "C" fn aim(call: CallId) -> Function {
    let is_ours = verdict().reason(call.family()).enters_rlock();
    let target = if is_ours { rlock_private_ours[call as usize].load(Relaxed) } else { next(call) };
    rlock_private_targets[call as usize].store(target, Relaxed);
    target
}

#[cold]
fn choose() -> Verdict {
    let process = rlock_private_process();
    // SAFETY: this runs in the library's constructor at the latest, while the loader adds no module.
    let modules = || unsafe { loaded::modules(process.modules, process.own_dynamic) };
    let definers = Definers::survey(modules());
    for (next, address) in NEXT.iter().zip(definers.next) {
        // Relaxed: the verdict publishes it.
        next.store(with_exposed_provenance_mut(address), Relaxed);
    }
    // Calls within a static link leave no imports, so these signs are all that there is to go by.
    let known = Callers {
        is_rebuilt: process.is_rebuilt,
        renamed: Families::all_if(process.has_both_headers),
        untouched: Families::all_if(process.has_cxx),
    };
    let given = Circumstances {
        is_disabled: is_disabled(process.environment),
        // The preload library sees every call.
        has_tool: definers.role != Role::Preload && rlock_private_has_tool(),
        has_tsan: process.has_tsan,
    };
    let chosen = decide(&definers, || known.survey(modules()), given);
    VERDICT.compare_exchange(0, chosen.0, AcqRel, Acquire).map_or_else(Verdict, |_| chosen)
}

fn is_disabled(environment: *const *const u8) -> bool {
    // SAFETY: null, or a list of C strings that ends in null.
    let variable = |index| unsafe {
        let text = *environment.as_ref().map(|_| environment.add(index))?;
        (!text.is_null()).then(|| c_string(text))
    };
    let value = (0..).map_while(variable).find_map(|text| after(text, "RLOCK_DISABLE="));
    value.is_some_and(Circumstances::disables)
}
