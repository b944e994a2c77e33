//! Helgrind, through Valgrind's client requests. The numbers are those of `helgrind.h`.
//!
//! It sees every access that the library makes, and takes an atomic load or store for a plain one.
//! Every lock is announced as a reader-writer lock, so an address can be reused for another type.

use core::arch::asm;
use core::hint::black_box;

const TOOL: usize = (b'H' as usize) << 24 | (b'G' as usize) << 16;
const CHANGE_ERROR_DISABLEMENT: usize = 0x1801;
const RWLOCK_CREATE: usize = TOOL + 270;
const RWLOCK_DESTROY: usize = TOOL + 271;
const RWLOCK_ACQUIRED: usize = TOOL + 273;
const RWLOCK_RELEASED: usize = TOOL + 274;
const HAPPENS_BEFORE: usize = TOOL + 289;
const HAPPENS_AFTER: usize = TOOL + 290;
const DISABLE_CHECKING: usize = TOOL + 295;
const ENABLE_CHECKING: usize = TOOL + 296;
const GET_ADDRESSABILITY: usize = TOOL + 302;

/// Returns 0 unless a tool answers.
fn request(code: usize, [first, second, third]: [usize; 3]) -> usize {
    let words = [code, first, second, third, 0, 0];
    let mut answer = 0;
    // SAFETY: the rotations add up to whole turns, so on a processor nothing happens. Valgrind
    // knows the sequence, reads `words`, and sets `answer`.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") &words, inout("rdx") answer, out("rdi") _, options(nostack),
        );
        #[cfg(target_arch = "aarch64")]
        asm!(
            "ror x12, x12, #3", "ror x12, x12, #13", "ror x12, x12, #51", "ror x12, x12, #61",
            "orr x10, x10, x10",
            in("x4") &words, inout("x3") answer, out("x12") _, options(nostack),
        );
    }
    answer
}

/// False under Valgrind's other tools, which should see the locks as they really run.
pub fn is_present() -> bool {
    static BYTE: u8 = 0;
    request(GET_ADDRESSABILITY, [(&raw const BYTE).addr(), 0, 1]) == 1
}

/// Lasts until the memory is allocated again.
pub fn set_checking(address: usize, size: usize, is_checked: bool) {
    request(if is_checked { ENABLE_CHECKING } else { DISABLE_CHECKING }, [address, size, 0]);
}

/// Reports nothing about `call`, in which threads reach into each other's stacks.
#[inline(never)]
pub fn unchecked(call: &mut dyn FnMut()) {
    // Helgrind forgets the accesses to a dead frame only if it lay beyond the red zone.
    let red_zone = [0u8; 128];
    black_box(&red_zone);
    mute();
    call();
    unmute();
}

/// Helgrind reports nothing about this thread until the matching [`unmute`].
pub fn mute() {
    request(CHANGE_ERROR_DISABLEMENT, [1, 0, 0]);
}

pub fn unmute() {
    request(CHANGE_ERROR_DISABLEMENT, [usize::MAX, 0, 0]);
}

pub fn release(object: usize) {
    request(HAPPENS_BEFORE, [object, 0, 0]);
}

pub fn acquire(object: usize) {
    request(HAPPENS_AFTER, [object, 0, 0]);
}

pub fn destroy(lock: usize) {
    // It would complain of a lock that it has never met.
    request(RWLOCK_CREATE, [lock, 0, 0]);
    request(RWLOCK_DESTROY, [lock, 0, 0]);
}

pub fn acquired(lock: usize, is_shared: bool) {
    request(RWLOCK_ACQUIRED, [lock, usize::from(!is_shared), 0]);
}

pub fn releasing(lock: usize) {
    request(RWLOCK_RELEASED, [lock, 0, 0]);
}
