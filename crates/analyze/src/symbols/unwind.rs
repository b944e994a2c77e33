//! Reads the stack of another process's sleeping thread, by its modules' unwind tables.
//!
//! /proc shows only the stack pointer and the instruction, and stopping the thread to get the other
//! registers would disturb it. So where a frame needs its frame pointer, or on aarch64 its link
//! register, we search the stack for a *frame record*: the caller's frame pointer, followed by the
//! return address.

use std::cell::RefCell;
use std::collections::HashMap;

use addr2line::gimli::{
    AArch64, BaseAddresses, CfaRule, EhFrame, EhFrameHdr, NativeEndian, Register, RegisterRule,
    UnwindContext, UnwindSection, Vendor, X86_64,
};
use object::{Architecture, Object, ObjectSection};
use rlock_record::format::FRAMES;

use super::address_map::{Location, live_image};
use super::names::Names;
use crate::process::Position;

const WORD: u64 = 8;
/// How far the search for a frame record goes.
const MAX_SEARCH_BYTES: u64 = 1 << 14;
/// How soon after it has set its frame pointer a function makes room for its variables.
const MAX_PROLOGUE_BYTES: u64 = 48;

#[derive(Clone, Copy)]
struct Registers {
    instruction: u64,
    /// Unknown after a leaf function on aarch64.
    stack: Option<u64>,
    /// Known only once a callee has saved it on the stack.
    frame: Option<u64>,
}

/// How to find a frame's caller. The CFA (canonical frame address) is the caller's stack pointer.
#[derive(Clone, Copy)]
struct Rule {
    is_arm: bool,
    /// The CFA is the frame pointer, or else the stack pointer, plus `cfa_offset`.
    uses_frame_pointer: bool,
    cfa_offset: i64,
    /// Where the caller's registers are saved, from the CFA.
    frame_at: Option<i64>,
    return_at: Option<i64>,
    /// The lowest place at which any register is saved.
    lowest_at: i64,
    /// How many bytes of code ago the function set its frame pointer.
    since_frame_pointer: u64,
}

pub(super) struct Tables {
    is_arm: bool,
    bases: BaseAddresses,
    frames: Vec<u8>,
    /// `.eh_frame_hdr`, which some static programs lack.
    index: Vec<u8>,
    rules: RefCell<HashMap<u64, Option<Rule>>>,
}

impl Tables {
    pub fn read<'a>(elf: &impl Object<'a>) -> Option<Self> {
        let section = |name| {
            let section = elf.section_by_name(name)?;
            Some((section.address(), section.data().ok()?.to_vec()))
        };
        let (frames, index) = (section(".eh_frame")?, section(".eh_frame_hdr").unwrap_or_default());
        let bases = BaseAddresses::default().set_eh_frame(frames.0).set_eh_frame_hdr(index.0);
        let is_arm = elf.architecture() == Architecture::Aarch64;
        Some(Self { is_arm, bases, frames: frames.1, index: index.1, rules: RefCell::default() })
    }

    /// The rule for the code at `address` in this module.
    fn rule(&self, address: u64) -> Option<Rule> {
        *self.rules.borrow_mut().entry(address).or_insert_with(|| self.read_rule(address))
    }

    fn read_rule(&self, address: u64) -> Option<Rule> {
        let (mut frames, bases) = (EhFrame::new(&self.frames, NativeEndian), &self.bases);
        // Without this, gimli rejects the instruction that marks a return address as signed.
        frames.set_vendor(if self.is_arm { Vendor::AArch64 } else { Vendor::Default });
        let [stack_pointer, frame_pointer]: [Register; 2] =
            if self.is_arm { [AArch64::SP, AArch64::X29] } else { [X86_64::RSP, X86_64::RBP] };
        let index = EhFrameHdr::new(&self.index, NativeEndian).parse(bases, 8).ok();
        let entry = match index.as_ref().and_then(|index| index.table()) {
            Some(table) => table.fde_for_address(&frames, bases, address, EhFrame::cie_from_offset),
            None => frames.fde_for_address(bases, address, EhFrame::cie_from_offset),
        };
        let (entry, mut context) = (entry.ok()?, UnwindContext::new());
        let (mut rows, mut frame_set_at) = (entry.rows(&frames, bases, &mut context).ok()?, None);
        loop {
            let row = rows.next_row().ok()??;
            let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
            if register == frame_pointer {
                frame_set_at.get_or_insert(row.start_address());
            }
            if !row.contains(address) {
                continue;
            }
            let place = |rule: &RegisterRule<usize>| match *rule {
                RegisterRule::Offset(offset) => Some(offset),
                _ => None,
            };
            return [stack_pointer, frame_pointer].contains(&register).then(|| Rule {
                is_arm: self.is_arm,
                uses_frame_pointer: register == frame_pointer,
                cfa_offset: offset,
                frame_at: place(&row.register(frame_pointer)),
                return_at: place(&row.register(entry.cie().return_address_register())),
                lowest_at: row.registers().filter_map(|(_, it)| place(it)).min().unwrap_or(0),
                since_frame_pointer: address.saturating_sub(frame_set_at.unwrap_or(address)) + 1,
            });
        }
    }
}

/// Removes aarch64's signature from a return address. It fills the bits above the address space,
/// and our own stack lies at the top of a space of the same size.
fn unsigned(address: u64) -> u64 {
    address & (u64::MAX >> ((&raw const address).addr() as u64).leading_zeros())
}

/// A thread's memory and code.
struct Unwinder<R, F> {
    /// Reads a word.
    read: R,
    /// The rule for the call that returns to an address.
    rule: F,
}

impl<R: Fn(u64) -> Option<u64>, F: FnMut(u64) -> Option<Rule>> Unwinder<R, F> {
    /// The instruction, and then the return addresses.
    fn run(&mut self, Position { stack_pointer, instruction }: Position) -> Vec<u64> {
        let mut registers = Registers { instruction, stack: Some(stack_pointer), frame: None };
        let mut addresses = vec![instruction];
        while addresses.len() < FRAMES
            && let Some(caller) = self.caller(registers, addresses.len() == 1)
        {
            addresses.push(caller.instruction);
            registers = caller;
        }
        addresses
    }

    fn caller(&mut self, callee: Registers, is_innermost: bool) -> Option<Registers> {
        let rule = (self.rule)(callee.instruction)?;
        let cfa = match (callee.stack, callee.frame) {
            (Some(stack), _) if !rule.uses_frame_pointer => {
                stack.checked_add_signed(rule.cfa_offset)
            }
            // The frame pointer points to where the caller's is saved.
            (_, Some(frame)) => frame.checked_add_signed(-rule.frame_at?),
            (stack, None) => {
                let lowest = stack?.checked_add(self.least_size(callee.instruction, rule))?;
                self.find_record(lowest, rule.is_arm)?.checked_add_signed(-rule.frame_at?)
            }
        }?;
        if rule.is_arm && is_innermost && rule.return_at.is_none() {
            // A leaf function's return address is in a register, so its caller is lost. That
            // caller's frame record leads on.
            let record = self.find_record(cfa, true)?;
            let instruction = unsigned((self.read)(record + WORD)?);
            return Some(Registers { instruction, stack: None, frame: (self.read)(record) });
        }
        let saved = |offset: Option<i64>| (self.read)(cfa.checked_add_signed(offset?)?);
        let instruction = unsigned(saved(rule.return_at)?);
        let frame = saved(rule.frame_at).or(callee.frame);
        (instruction != 0).then_some(Registers { instruction, stack: Some(cfa), frame })
    }

    /// The least distance from the stack pointer to the frame record, by the function's prologue.
    /// The search starts there, because variables may still hold the records of earlier calls.
    fn least_size(&self, instruction: u64, rule: Rule) -> u64 {
        if rule.is_arm {
            return 0;
        }
        let start = instruction.wrapping_sub(rule.since_frame_pointer);
        let length = rule.since_frame_pointer.min(MAX_PROLOGUE_BYTES);
        let words = (0..length).step_by(WORD as usize).map_while(|at| (self.read)(start + at));
        let code = Vec::from_iter(words.flat_map(u64::to_le_bytes).take(length as usize));
        let variables = (0..code.len()).find_map(|at| match code[at..] {
            // sub rsp, imm8; sub rsp, imm32; add rsp, -128
            [0x48, 0x83, 0xec, size @ ..0x80, ..] => Some(size.into()),
            [0x48, 0x81, 0xec, a, b, c, d, ..] => Some(u32::from_le_bytes([a, b, c, d]).into()),
            [0x48, 0x83, 0xc4, 0x80, ..] => Some(128),
            _ => None,
        });
        variables.unwrap_or(0) + rule.frame_at.map_or(0, |at| at.abs_diff(rule.lowest_at))
    }

    /// The address of the first frame record at or above `lowest`.
    fn find_record(&mut self, lowest: u64, is_arm: bool) -> Option<u64> {
        for record in (lowest..lowest.checked_add(MAX_SEARCH_BYTES)?).step_by(WORD as usize) {
            let address = unsigned((self.read)(record + WORD)?);
            // On x86-64 the caller may use its frame pointer's register for anything.
            let leads_up = !is_arm || (self.read)(record)? > record;
            if leads_up && (self.rule)(address).is_some() && self.follows_call(address, is_arm) {
                return Some(record);
            }
        }
        None
    }

    /// Tells a return address from a pointer to a function.
    fn follows_call(&self, address: u64, is_arm: bool) -> bool {
        let Some(before) = (self.read)(address.wrapping_sub(WORD)) else { return false };
        if is_arm {
            // bl, or blr with or without authentication
            let last = (before >> 32) as u32;
            return last >> 26 == 0b100101 || last & 0xfeff_f000 == 0xd63f_0000;
        }
        // A direct call has five bytes, and an indirect one from two to seven.
        let code = before.to_le_bytes();
        code[3] == 0xe8 || (1..7).any(|at| code[at] == 0xff && code[at + 1] & 0x38 == 0x10)
    }
}

impl Names {
    /// Unwinds a sleeping thread of a running process. `read` gives a word of its memory.
    pub(crate) fn unwind(
        &mut self,
        process: u32,
        position: Position,
        read: impl Fn(u64) -> Option<u64>,
    ) -> Vec<Location> {
        let rule = |address| {
            let Location { module, address } = self.addresses.locate(live_image(process), address);
            self.addresses.modules[module?].tables()?.rule(address.wrapping_sub(1))
        };
        let addresses = Unwinder { read, rule }.run(position);
        self.locations_at(live_image(process), &addresses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An entry of `.eh_frame`: its length, its id or the distance to its CIE, and its body.
    fn push_entry(frames: &mut Vec<u8>, id: usize, body: &[u8]) {
        frames.extend((body.len() as u32 + 4).to_ne_bytes());
        frames.extend((id as u32).to_ne_bytes());
        frames.extend(body);
    }

    /// aarch64's tables for functions of 0x100 bytes at 0x1000, 0x2000 and so on.
    fn arm_tables(functions: &[&[u8]]) -> Tables {
        let mut frames = Vec::new();
        // Version 1, factors 4 and -8, the return address in x30, and the CFA at sp.
        push_entry(&mut frames, 0, &[1, 0, 4, 0x78, 30, 0x0c, 31, 0]);
        for (number, program) in (1u64..).zip(functions) {
            let range = [number << 12, 0x100].map(u64::to_ne_bytes).concat();
            let distance = frames.len() + 4;
            push_entry(&mut frames, distance, &[&range[..], program].concat());
        }
        let (bases, index, rules) = Default::default();
        Tables { is_arm: true, bases, frames, index, rules }
    }

    #[test]
    fn an_aarch64_stack_is_read_through_signed_addresses_and_a_leaf() {
        const SIGNATURE: u64 = 0x005a << 48;
        const BL: u64 = 0x9400_0010 << 32;
        // paciasp; stp x29, x30, [sp, -32]!
        let signing: &[u8] = &[0x2d, 0x0e, 32, 0x80 | 29, 4, 0x80 | 30, 3];
        let tables = arm_tables(&[&[], signing, signing, signing]);
        let memory = HashMap::from([
            (0x8000, 0x8020),
            (0x8008, SIGNATURE | 0x3010),
            (0x8020, 0x8040),
            (0x8028, SIGNATURE | 0x4010),
            (0x3008, BL),
        ]);
        let read = |address| Some(memory.get(&address).copied().unwrap_or(0));
        let mut unwinder = Unwinder { read, rule: |at: u64| tables.rule(at.wrapping_sub(1)) };
        for instruction in [0x2010, 0x1010] {
            let stack = unwinder.run(Position { stack_pointer: 0x8000, instruction });
            assert_eq!(stack, [instruction, 0x3010, 0x4010]);
        }
    }
}
