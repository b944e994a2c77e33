//! The few registers that it takes to find a frame's caller.

use core::arch::asm;

use gimli::Register;

use super::caller::Caller;

const IS_ARM: bool = cfg!(target_arch = "aarch64");
pub(super) const STACK_POINTER: Register =
    if IS_ARM { gimli::AArch64::SP } else { gimli::X86_64::RSP };
pub(super) const FRAME_POINTER: Register =
    if IS_ARM { gimli::AArch64::X29 } else { gimli::X86_64::RBP };

#[derive(Clone, Copy)]
pub(super) struct Registers {
    /// A return address, unless the frame was interrupted.
    pub address: usize,
    pub stack: usize,
    /// `None` while it is still as the [`Caller`] had it, which does not record it.
    pub frame_pointer: Option<usize>,
    /// Set if a signal interrupted this frame: aarch64's link register, or 0 on x86-64.
    pub interrupted: Option<usize>,
}

impl Registers {
    pub fn of(Caller { address, stack }: Caller) -> Self {
        Self { address, stack, frame_pointer: None, interrupted: None }
    }

    /// The frame of the function that this is inlined into.
    #[inline(always)]
    pub fn here() -> Self {
        let (frame_pointer, stack, address);
        // SAFETY: this only copies registers. Without `nostack`, it runs after the prologue.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("mov {}, rbp", "mov {}, rsp", "lea {}, [rip]", out(reg) frame_pointer, out(reg) stack, out(reg) address);
            #[cfg(target_arch = "aarch64")]
            asm!("mov {}, x29", "mov {}, sp", "adr {}, .", out(reg) frame_pointer, out(reg) stack, out(reg) address);
        }
        Self { address, stack, frame_pointer: Some(frame_pointer), interrupted: None }
    }

    pub fn frame(self) -> Caller {
        Caller { address: self.address, stack: self.stack }
    }

    /// An address inside the frame's current instruction. A call may be the last of its function.
    pub fn instruction(self) -> usize {
        self.address.wrapping_sub(self.interrupted.is_none().into())
    }
}

/// Removes aarch64's pointer authentication code from a return address.
#[inline]
pub(super) fn unsigned(address: usize) -> usize {
    #[cfg(target_arch = "aarch64")]
    let address = {
        let stripped;
        // SAFETY: this is XPACLRI, which changes only x30, and does nothing on older processors.
        unsafe { asm!("hint #7", inout("x30") address => stripped, options(pure, nomem, nostack)) };
        stripped
    };
    address
}
