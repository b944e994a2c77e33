//! A module's unwind tables, for reading the stack of another process's sleeping thread.

use addr2line::gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, NativeEndian, Register, RegisterRule,
    UnwindContext, UnwindSection,
};
use object::{Object, ObjectSection};

/// DWARF's numbers for the stack pointer and the frame pointer.
const REGISTERS: [Register; 2] = if cfg!(target_arch = "aarch64") {
    [Register(31), Register(29)]
} else {
    [Register(7), Register(6)]
};

#[derive(Clone, Copy)]
pub(super) struct Registers {
    pub instruction: u64,
    pub stack: u64,
    /// The frame pointer. /proc does not show it, so it is known only once a callee has saved it on
    /// the stack.
    pub frame: Option<u64>,
}

pub(super) struct Tables {
    bases: BaseAddresses,
    frames: Vec<u8>,
    /// `.eh_frame_hdr`, which some static programs lack.
    index: Vec<u8>,
}

impl Tables {
    pub fn read<'a>(elf: &impl Object<'a>) -> Option<Self> {
        let section = |name| {
            let section = elf.section_by_name(name)?;
            Some((section.address(), section.data().ok()?.to_vec()))
        };
        let (frames, index) = (section(".eh_frame")?, section(".eh_frame_hdr").unwrap_or_default());
        let bases = BaseAddresses::default().set_eh_frame(frames.0).set_eh_frame_hdr(index.0);
        Some(Self { bases, frames: frames.1, index: index.1 })
    }

    /// The caller of a frame whose code is at `address` in this module.
    pub fn caller(
        &self,
        address: u64,
        callee: Registers,
        read: impl Fn(u64) -> Option<u64>,
    ) -> Option<Registers> {
        let (frames, bases) = (EhFrame::new(&self.frames, NativeEndian), &self.bases);
        let index = EhFrameHdr::new(&self.index, NativeEndian).parse(bases, 8).ok();
        let entry = match index.as_ref().and_then(|index| index.table()) {
            Some(table) => table.fde_for_address(&frames, bases, address, EhFrame::cie_from_offset),
            None => frames.fde_for_address(bases, address, EhFrame::cie_from_offset),
        };
        let (entry, mut context) = (entry.ok()?, UnwindContext::new());
        let row = entry.unwind_info_for_address(&frames, bases, &mut context, address).ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
        let base =
            [Some(callee.stack), callee.frame][REGISTERS.iter().position(|&it| it == register)?];
        let stack = base?.checked_add_signed(offset)?;
        let saved = |register| match row.register(register) {
            RegisterRule::Offset(offset) => read(stack.checked_add_signed(offset)?),
            _ => None,
        };
        let instruction = saved(entry.cie().return_address_register()).filter(|&it| it != 0)?;
        Some(Registers { instruction, stack, frame: saved(REGISTERS[1]).or(callee.frame) })
    }
}
