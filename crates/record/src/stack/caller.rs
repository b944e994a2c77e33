//! The frame from which a stack is read.

/// Where the program called the library: the return address, and the stack pointer at the call.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Caller {
    pub address: usize,
    pub stack: usize,
}

impl Caller {
    /// An interpreter's stack, written out in the text with this label. No code has so low an address.
    pub const fn script(label: u16) -> Self {
        Self { address: label as usize, stack: 0 }
    }

    pub(super) fn is_script(self) -> bool {
        self.stack == 0
    }
}
