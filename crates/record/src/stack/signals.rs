//! Gets from a signal handler's caller, which is a call of `rt_sigreturn`, to the interrupted frame.
//!
//! That code is recognised by its instructions, since on aarch64 and with musl it has no unwind table.

use core::mem::offset_of;

use libc::ucontext_t;

use super::memory::{Memory, WORD};
use super::registers::Registers;

/// The code's first eight bytes, and where the kernel saved each register, from the stack pointer.
#[cfg(target_arch = "x86_64")]
mod saved {
    use super::*;

    /// `mov rax, 15; syscall`
    pub const CODE: [u8; 8] = [0x48, 0xc7, 0xc0, 0x0f, 0, 0, 0, 0x0f];
    const REGISTERS: usize = offset_of!(ucontext_t, uc_mcontext.gregs);
    pub const ADDRESS: usize = REGISTERS + WORD * libc::REG_RIP as usize;
    pub const STACK: usize = REGISTERS + WORD * libc::REG_RSP as usize;
    pub const FRAME_POINTER: usize = REGISTERS + WORD * libc::REG_RBP as usize;
    pub const LINK: Option<usize> = None;
}

#[cfg(target_arch = "aarch64")]
mod saved {
    use super::*;

    /// `mov x8, 139; svc 0`
    pub const CODE: [u8; 8] = [0x68, 0x11, 0x80, 0xd2, 0x01, 0, 0, 0xd4];
    const CONTEXT: usize = size_of::<libc::siginfo_t>();
    const REGISTERS: usize = CONTEXT + offset_of!(ucontext_t, uc_mcontext.regs);
    pub const ADDRESS: usize = CONTEXT + offset_of!(ucontext_t, uc_mcontext.pc);
    pub const STACK: usize = CONTEXT + offset_of!(ucontext_t, uc_mcontext.sp);
    pub const FRAME_POINTER: usize = REGISTERS + WORD * 29;
    pub const LINK: Option<usize> = Some(REGISTERS + WORD * 30);
}

/// `None` if `frame` is not a signal's.
pub(super) fn interrupted_by(frame: Registers, memory: &mut Memory) -> Option<Registers> {
    if memory.read(frame.address)?.to_ne_bytes() != saved::CODE {
        return None;
    }
    let mut read = |offset| memory.read(frame.stack.checked_add(offset)?);
    Some(Registers {
        address: read(saved::ADDRESS)?,
        stack: read(saved::STACK)?,
        frame_pointer: Some(read(saved::FRAME_POINTER)?),
        interrupted: Some(saved::LINK.map_or(Some(0), read)?),
    })
}
