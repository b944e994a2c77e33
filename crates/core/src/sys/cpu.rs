//! Which CPU a thread is on, without a system call.

use core::arch::asm;
use core::sync::atomic::{AtomicI32, AtomicIsize, Ordering::Relaxed};

/// Where the kernel keeps a thread's CPU, counted from the thread pointer; 0 if nowhere.
/// Relaxed throughout: either value leads to an answer.
static OFFSET: AtomicIsize = AtomicIsize::new(0);

/// A cheap number that differs between threads that are running at the same moment: the CPU's.
/// Without `rseq` that could take a system call, so there it is the thread's id.
#[inline]
pub fn shard_hint() -> usize {
    let cpu = match OFFSET.load(Relaxed) {
        0 => -1,
        // SAFETY: glibc gives every thread that field. Relaxed: written while this thread is stopped.
        offset => unsafe { (*thread_pointer().offset(offset).cast::<AtomicI32>()).load(Relaxed) },
    };
    usize::try_from(cpu).unwrap_or_else(|_| super::thread_id() as usize)
}

#[inline]
pub(super) fn thread_pointer() -> *const u8 {
    let pointer;
    // SAFETY: each is how the ABI reads it.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("mov {}, fs:0", out(reg) pointer, options(pure, readonly, nostack, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        asm!("mrs {}, tpidr_el0", out(reg) pointer, options(pure, nomem, nostack, preserves_flags));
    }
    pointer
}

/// Where glibc, since 2.35, keeps each thread's `struct rseq`, counted from the thread pointer.
#[inline]
pub(crate) fn rseq_offset() -> Option<isize> {
    let symbol = super::weak_symbol!("__rseq_offset": isize);
    // SAFETY: null, or a constant `ptrdiff_t`. It stays 0 when a static program loads this library.
    unsafe { symbol.as_ref() }.copied().filter(|&offset| offset != 0)
}

// The CPU is the second word of `struct rseq`. It is negative if the kernel does not fill it in.
super::constructor!(|| OFFSET.store(rseq_offset().map_or(0, |area| area + 4), Relaxed));
