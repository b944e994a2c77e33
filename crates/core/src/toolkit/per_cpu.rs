//! An add with no atomic instruction, to a word that only one CPU writes.
//!
//! It is a restartable sequence: if the thread is preempted, moved or signalled between the check
//! of its CPU and the add, the kernel jumps to an abort label instead. glibc registers every thread
//! for this from version 2.35.

use core::arch::asm;
use core::sync::atomic::AtomicI64;

/// What the kernel expects just before the abort label: glibc's `RSEQ_SIG`.
const SIGNATURE: u32 = 0x5305_3053;
/// Offsets in the kernel's `struct rseq`.
const CPU_ID: usize = 4;
const SEQUENCE: usize = 8;

/// Adds `amount` to the word that `word_of` gives for this CPU. Returns false, with nothing added,
/// if there is no such word, the thread is not registered, or it was interrupted.
#[inline]
pub fn add<'a>(word_of: impl FnOnce(usize) -> Option<&'a AtomicI64>, amount: i64) -> bool {
    let Some(area) = crate::sys::rseq_offset() else { return false };
    let cpu: i32;
    // SAFETY: glibc keeps the thread's `struct rseq` there. Its CPU is negative if unregistered.
    unsafe {
        asm!("mov {cpu:e}, fs:[{area} + {CPU_ID}]", cpu = out(reg) cpu, area = in(reg) area,
            CPU_ID = const CPU_ID, options(nostack, readonly, preserves_flags));
    }
    let Some(word) = usize::try_from(cpu).ok().and_then(word_of) else { return false };
    let added: usize;
    // SAFETY: as above. The add is one aligned store, so to readers it is a relaxed atomic one.
    unsafe {
        asm!(
            // A `struct rseq_cs`: version, flags, start, length, abort label.
            ".pushsection .data.rel.ro.rlock_per_cpu, \"aw\"",
            ".balign 32",
            "2: .long 0, 0",
            ".quad 3f, 4f - 3f, 5f",
            ".popsection",
            "lea {added}, [rip + 2b]",
            "mov fs:[{area} + {SEQUENCE}], {added}",
            "3: cmp fs:[{area} + {CPU_ID}], {cpu:e}",
            "jne 5f",
            "add [{word}], {amount}",
            "4: jmp 6f",
            ".long {SIGNATURE}",
            "5: xor {added:e}, {added:e}",
            // Left in place, the pointer would dangle after `dlclose`.
            "6: mov qword ptr fs:[{area} + {SEQUENCE}], 0",
            added = out(reg) added, area = in(reg) area, cpu = in(reg) cpu,
            word = in(reg) word.as_ptr(), amount = in(reg) amount,
            SIGNATURE = const SIGNATURE, CPU_ID = const CPU_ID, SEQUENCE = const SEQUENCE,
            options(nostack),
        );
    }
    added != 0
}
