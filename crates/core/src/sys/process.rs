//! The process's start, its environment, and its end.

use core::ffi::CStr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Runs `$body` when the library is loaded.
macro_rules! constructor {
    ($body:expr) => {
        const _: () = {
            extern "C" fn run() {
                $body();
            }
            #[used]
            #[unsafe(link_section = ".init_array")]
            static CONSTRUCTOR: extern "C" fn() = run;
        };
    };
}
pub(crate) use constructor;

/// A pointer to the C symbol `$name`, or null where the process has none. The reference is weak, so this
/// library still loads there. Unlike `dlsym`, it also works in a static program.
#[cfg(not(sim))]
#[doc(hidden)]
#[macro_export]
macro_rules! weak_symbol {
    ($name:literal: $type:ty) => {{
        let address: *const $type;
        // SAFETY: only reads the symbol's entry in the global offset table, which never changes.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            core::arch::asm!(
                concat!(".weak ", $name),
                concat!("mov {}, [rip + ", $name, "@GOTPCREL]"),
                out(reg) address, options(pure, nomem, nostack, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            core::arch::asm!(
                concat!(".weak ", $name),
                concat!("adrp {0}, :got:", $name),
                concat!("ldr {0}, [{0}, :got_lo12:", $name, "]"),
                out(reg) address, options(pure, nomem, nostack, preserves_flags));
        }
        address
    }};
}
#[cfg(not(sim))]
pub(crate) use weak_symbol;

/// False for a static program that has no code to start another. libc's calls all end in `execve`.
#[cfg(not(sim))]
pub fn can_start_programs() -> bool {
    !weak_symbol!("execve": u8).is_null()
}

/// The list of variables that the kernel gave a program which glibc's loader started, or else null.
#[cfg(not(sim))]
pub fn first_environment() -> *const *const libc::c_char {
    let stack_end = weak_symbol!("__libc_stack_end": *const usize);
    // SAFETY: the loader sets this to the number of arguments. They follow, then null, then the list.
    unsafe {
        match stack_end.as_ref() {
            Some(&count) if libc::getauxval(libc::AT_BASE) != 0 => count.add(*count + 2).cast(),
            _ => core::ptr::null(),
        }
    }
}

/// For constructors, which run before the program can change its environment.
pub fn environment(name: &CStr) -> Option<&'static str> {
    // SAFETY: `getenv` returns null or a C string, which is read at once.
    unsafe {
        let value = libc::getenv(name.as_ptr());
        (!value.is_null()).then(|| CStr::from_ptr(value).to_str().ok())?
    }
}

/// Relaxed throughout: either value is safe.
static NEVER_SPINS: AtomicBool = AtomicBool::new(false);

constructor!(|| NEVER_SPINS.store(environment(c"RLOCK_SPIN") == Some("0"), Relaxed));

/// False under `RLOCK_SPIN=0`.
#[inline]
pub fn may_spin() -> bool {
    !NEVER_SPINS.load(Relaxed)
}

/// Zeroed pages that outlast this library, or null. They take no memory until they are written.
pub fn map_permanently(bytes: usize) -> *mut libc::c_void {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new mapping, wherever the kernel likes.
    let pages = unsafe { libc::mmap(core::ptr::null_mut(), bytes, access, kind, -1, 0) };
    if pages == libc::MAP_FAILED { core::ptr::null_mut() } else { pages }
}

/// Prints `message` and ends the program. For a lock that can no longer be trusted.
#[cold]
pub fn abort(message: &str) -> ! {
    // SAFETY: the bytes are valid. A raw call, because `write` is a cancellation point.
    unsafe {
        libc::syscall(libc::SYS_write, 2, message.as_ptr(), message.len());
        libc::abort()
    }
}
