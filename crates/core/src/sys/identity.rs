//! Which process and thread is running, without a system call.
//!
//! A constructor sets up the short cuts. Locks taken before it get the same answers more slowly.

use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use super::{PID_BITS, linux};

/// The process id, or 0 before the constructor, plus [`FORKING`] for each `fork` under way.
/// Relaxed throughout: the one reader that must see a change is the forking thread itself.
static PROCESS: AtomicU32 = AtomicU32::new(0);
const FORKING: u32 = 1 << PID_BITS;

/// Where glibc keeps a thread's id, counted from `pthread_self()`; 0 if unknown.
/// Relaxed throughout: either value leads to the right id.
static TID_OFFSET: AtomicUsize = AtomicUsize::new(0);

/// The process id. Locks stamp their waiters with it, so that the child of a `fork` can tell that
/// they are gone.
#[inline]
pub fn process_id() -> u32 {
    match PROCESS.load(Relaxed) {
        pid @ 1..FORKING => pid,
        _ => linux::getpid(),
    }
}

/// The kernel's id for this thread.
#[inline]
pub fn thread_id() -> u32 {
    match TID_OFFSET.load(Relaxed) {
        0 => thread_id_from_libc(),
        // SAFETY: `find_tid_offset` checked that the id is there.
        offset => unsafe { this_thread().add(offset).cast::<u32>().read() },
    }
}

/// Whether the process has only ever had this thread, so that atomic instructions can be skipped.
#[inline]
pub fn single_threaded() -> bool {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            static __libc_single_threaded: core::sync::atomic::AtomicU8;
        }
        // SAFETY: a byte that glibc exports for this purpose.
        // Relaxed: it is cleared before a second thread starts.
        unsafe { __libc_single_threaded.load(Relaxed) != 0 }
    }
    #[cfg(not(target_env = "gnu"))]
    false
}

#[inline]
fn this_thread() -> *const u8 {
    #[cfg(target_arch = "x86_64")]
    {
        let thread;
        // SAFETY: the ABI keeps the address of the thread's block in its first word.
        unsafe {
            core::arch::asm!("mov {}, fs:0", out(reg) thread,
                options(pure, readonly, nostack, preserves_flags));
        }
        thread
    }
    #[cfg(not(target_arch = "x86_64"))]
    // SAFETY: no preconditions.
    unsafe {
        libc::pthread_self() as *const u8
    }
}

#[cold]
fn thread_id_from_libc() -> u32 {
    let mut clock = 0;
    // SAFETY: a live thread, and a place for the answer.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    // The kernel names a thread's CPU clock by its id, inverted, above three bits of type.
    !(clock >> 3) as u32
}

/// glibc describes the field to debuggers as its width in bits, a count and an offset.
fn find_tid_offset() -> Option<usize> {
    // SAFETY: the symbol, where it exists, is those three words, and describes `this_thread()`.
    unsafe {
        let field = libc::dlsym(libc::RTLD_DEFAULT, c"_thread_db_pthread_tid".as_ptr());
        let Some(&[32, 1, offset]) = field.cast::<[u32; 3]>().as_ref() else {
            // Leave no error behind for the program's own `dlerror`.
            libc::dlerror();
            return None;
        };
        let found = this_thread().add(offset as usize).cast::<u32>().read();
        (found == thread_id_from_libc()).then_some(offset as usize)
    }
}

// The cache is off from before the fork until the child's handler, so the program's own handlers
// may use locks whether they run before ours or after.
extern "C" fn before_fork() {
    PROCESS.fetch_add(FORKING, Relaxed);
}

extern "C" fn in_parent() {
    PROCESS.fetch_sub(FORKING, Relaxed);
}

extern "C" fn in_child() {
    PROCESS.store(linux::getpid(), Relaxed);
}

extern "C" fn set_up() {
    // SAFETY: libc drops the handlers if this library is unloaded.
    if unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) } == 0 {
        PROCESS.fetch_or(linux::getpid(), Relaxed);
    }
    TID_OFFSET.store(find_tid_offset().unwrap_or(0), Relaxed);
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = set_up;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_match_the_kernels() {
        let check = || {
            // SAFETY: no preconditions.
            let tid = unsafe { libc::gettid() } as u32;
            assert_eq!((thread_id(), thread_id_from_libc()), (tid, tid));
            assert_eq!(process_id(), std::process::id());
        };
        check();
        std::thread::spawn(check).join().unwrap();
    }
}
