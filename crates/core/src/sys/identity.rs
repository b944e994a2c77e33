//! Which process and thread is running, without a system call.
//!
//! A constructor sets up the short cuts. Locks taken before it get the same answers more slowly.

use core::sync::atomic::{AtomicIsize, AtomicPtr, AtomicU8, AtomicU32, Ordering::Relaxed};

use super::{PID_BITS, constructor, linux, thread_pointer, weak_symbol};

/// The process id, or 0 before the constructor, plus [`FORKING`] for each `fork` under way.
/// Relaxed throughout: the one reader that must see a change is the forking thread itself.
static PROCESS: AtomicU32 = AtomicU32::new(0);
const FORKING: u32 = 1 << PID_BITS;
/// See [`process_stamp`]. Relaxed throughout: written while the process has one thread, or with
/// the value that readers work out meanwhile.
static STAMP: AtomicU32 = AtomicU32::new(0);

/// Where libc keeps a thread's id, counted from the thread pointer; 0 if unknown. `rlock.h` reads it
/// too. Relaxed throughout: either value leads to the right id.
#[unsafe(export_name = "rlock_thread_id_offset")]
static TID_OFFSET: AtomicIsize = AtomicIsize::new(0);

/// Points at `__libc_single_threaded`, which glibc has since 2.32, or else at [`ALWAYS_ZERO`].
/// Relaxed throughout: either pointer leads to a safe answer.
static SINGLE_THREADED: AtomicPtr<AtomicU8> = AtomicPtr::new((&raw const ALWAYS_ZERO).cast_mut());
static ALWAYS_ZERO: AtomicU8 = AtomicU8::new(0);

/// The process id.
#[inline]
pub fn process_id() -> u32 {
    match PROCESS.load(Relaxed) {
        pid @ 1..FORKING => pid,
        _ => linux::getpid(),
    }
}

/// A number that differs between a process and its ancestors. Locks store it beside their waiters,
/// so that the child of a `fork` can tell that they are gone. It is the process id, unless an
/// ancestor may have the same one, as it can in a new pid namespace.
#[inline]
pub fn process_stamp() -> u32 {
    match PROCESS.load(Relaxed) {
        // A thread that races with the constructor may see its two writes in either order.
        pid @ 1..FORKING => Some(STAMP.load(Relaxed)).filter(|&stamp| stamp != 0).unwrap_or(pid),
        process => match (process % FORKING, linux::getpid()) {
            (0, pid) => pid,
            (parent, pid) if parent == pid => STAMP.load(Relaxed),
            (parent, pid) => stamp_for_child(parent, pid),
        },
    }
}

/// A new child's stamp. It is the child's id where possible, so that a copy of the library that the
/// child loads later gets the same stamp.
fn stamp_for_child(parent: u32, pid: u32) -> u32 {
    let inherited = STAMP.load(Relaxed);
    // Counts down from the top of the ids, where the new namespace has none in use.
    let fresh = if inherited > FORKING / 2 { inherited - 1 } else { FORKING - 1 };
    if [1, parent, inherited].contains(&pid) { fresh } else { pid }
}

/// The kernel's id for this thread.
#[inline]
pub fn thread_id() -> u32 {
    match TID_OFFSET.load(Relaxed) {
        0 => thread_id_from_libc(),
        // SAFETY: `find_tid_offset` checked that the id is there.
        offset => unsafe { thread_pointer().offset(offset).cast::<u32>().read() },
    }
}

/// Whether the process has only ever had this thread, so that atomic instructions can be skipped.
#[inline]
pub fn single_threaded() -> bool {
    // SAFETY: both of the bytes that it can point at last as long as this library.
    let flag = unsafe { &*SINGLE_THREADED.load(Relaxed) };
    // Relaxed: glibc clears it before a second thread starts.
    cfg!(target_env = "gnu") && flag.load(Relaxed) != 0 && !another_libc_has_threads()
}

/// The libc of a `dlmopen` namespace clears only its own flag when it starts a thread. But on
/// x86-64 it also sets a word in both threads' control blocks, which this reads.
#[inline]
fn another_libc_has_threads() -> bool {
    #[cfg(target_arch = "x86_64")]
    {
        let multiple_threads: u32;
        // SAFETY: the word lies before the stack guard, whose place in the block is ABI.
        unsafe {
            core::arch::asm!("mov {:e}, fs:0x18", out(reg) multiple_threads,
                options(pure, readonly, nostack, preserves_flags));
        }
        multiple_threads != 0
    }
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// `pthread_self()`, without the call. A thread keeps it across `fork`.
#[inline]
pub fn this_thread() -> *const u8 {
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
    // SAFETY: a live thread.
    unsafe { id_in(this_thread()) }
}

/// The id that libc finds in a thread's block.
///
/// # Safety
/// `block` is as long as a thread's.
unsafe fn id_in(block: *const u8) -> u32 {
    let mut clock = -1;
    // SAFETY: the caller's promise. glibc and musl only read the id.
    unsafe { libc::pthread_getcpuclockid(block as libc::pthread_t, &mut clock) };
    // The kernel names a thread's CPU clock by its id, inverted, above three bits of type.
    !(clock >> 3) as u32
}

/// Finds where libc keeps a thread's id. It asks libc for the id in a fake thread block in which
/// each word holds its own offset, and then checks the answer against this thread.
fn find_tid_offset() -> Option<isize> {
    let offsets: [u32; 1024] = core::array::from_fn(|word| 4 * word as u32);
    // SAFETY: the fake block is longer than any libc's, so the offset that comes back is in both.
    unsafe {
        let field = this_thread().add(id_in(offsets.as_ptr().cast()) as usize);
        let offset = field.addr().wrapping_sub(thread_pointer().addr()) as isize;
        (field.cast::<u32>().read() == thread_id_from_libc()).then_some(offset)
    }
}

// The cached id is unused from before the fork until the child's handler, so the program's own
// handlers may use locks whether they run before ours or after.
extern "C" fn before_fork() {
    PROCESS.fetch_add(FORKING, Relaxed);
}

extern "C" fn in_parent() {
    PROCESS.fetch_sub(FORKING, Relaxed);
}

extern "C" fn in_child() {
    let pid = linux::getpid();
    STAMP.store(stamp_for_child(PROCESS.load(Relaxed) % FORKING, pid), Relaxed);
    PROCESS.store(pid, Relaxed);
}

fn set_up() {
    // SAFETY: libc drops the handlers if this library is unloaded.
    if unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) } == 0 {
        STAMP.store(linux::getpid(), Relaxed);
        PROCESS.fetch_or(linux::getpid(), Relaxed);
    }
    TID_OFFSET.store(find_tid_offset().unwrap_or(0), Relaxed);
    let flag = weak_symbol!("__libc_single_threaded": AtomicU8);
    if !flag.is_null() {
        SINGLE_THREADED.store(flag.cast_mut(), Relaxed);
    }
}

constructor!(set_up);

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

    #[test]
    fn the_weak_references_find_what_the_loader_does() {
        // SAFETY: the names are terminated.
        let find =
            |name: &core::ffi::CStr| unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
        let flag = find(c"__libc_single_threaded").cast_const().cast::<AtomicU8>();
        let expected = if flag.is_null() { &raw const ALWAYS_ZERO } else { flag };
        assert_eq!(SINGLE_THREADED.load(Relaxed).cast_const(), expected);
        // SAFETY: null, or a constant `ptrdiff_t`.
        let offset = unsafe { find(c"__rseq_offset").cast::<isize>().as_ref() };
        assert_eq!(crate::sys::rseq_offset(), offset.copied());
    }
}
