//! Gets from a frame to its caller by the rule that the unwind tables give for its instruction.

use gimli::{
    CfaRule, Reader, Register, RegisterRule, UnwindContext, UnwindContextStorage, UnwindExpression,
    UnwindTableRow,
};

use super::memory::Memory;
use super::modules::Module;
use super::registers::{FRAME_POINTER, Registers, STACK_POINTER, unsigned};
use super::tables::{Entry, Tables};
use super::unindexed;

/// Room on the stack for the registers that a function saves, and two remembered states.
struct Storage;

const MAX_SAVED_REGISTERS: usize = if cfg!(target_arch = "aarch64") { 26 } else { 10 };

impl UnwindContextStorage<usize> for Storage {
    type Rules = [(Register, RegisterRule<usize>); MAX_SAVED_REGISTERS];
    type Stack = [UnwindTableRow<usize, Self>; 3];
}

#[derive(Clone, Copy, PartialEq)]
enum Base {
    StackPointer,
    FramePointer,
    /// The caller's stack pointer, which DWARF calls the canonical frame address.
    Cfa,
}

/// A base plus an offset, or the word that is stored there.
#[derive(Clone, Copy)]
struct Value {
    base: Base,
    offset: i64,
    is_stored: bool,
}

impl Value {
    fn new(register: Register, offset: i64, is_stored: bool) -> Option<Self> {
        let base = match register {
            STACK_POINTER => Base::StackPointer,
            FRAME_POINTER => Base::FramePointer,
            _ => return None,
        };
        Some(Self { base, offset, is_stored })
    }

    /// Compilers use expressions only in frames that realign the stack, and only of this form:
    /// a register plus an offset, perhaps dereferenced.
    fn parse(tables: &Tables<'_>, expression: UnwindExpression<usize>) -> Option<Self> {
        let mut bytes = expression.get(&tables.section).ok()?.0;
        let register = bytes.read_u8().ok()?.checked_sub(gimli::DW_OP_breg0.0)?;
        let offset = bytes.read_sleb128().ok()?;
        let is_stored = *bytes == [gimli::DW_OP_deref.0];
        Self::new(Register(register.into()), offset, is_stored)
            .filter(|_| is_stored || bytes.is_empty())
    }
}

/// How to find the caller's registers. `None` is a register that this frame has not changed.
#[derive(Clone, Copy)]
pub(super) struct Rule {
    cfa: Value,
    frame_pointer: Option<Value>,
    return_address: Option<Value>,
}

/// Calls `read` with the entry for the code at `address`, if there is one.
#[inline]
fn with_entry<T>(
    address: usize,
    read: impl FnOnce(&Tables<'_>, &Entry<'_>) -> Option<T>,
) -> Option<T> {
    let module = Module::containing(address)?;
    let (tables, offsets) = match module.table_index() {
        Some(index) => Tables::search_index(module, index, address),
        None => unindexed::search(module, address),
    }?;
    let entry = tables.entries(offsets).find(|entry| entry.contains(address as u64))?;
    read(&tables, &entry)
}

#[inline(never)]
pub(super) fn has_tables(address: usize) -> bool {
    with_entry(address, |_, _| Some(())).is_some()
}

impl Rule {
    /// `None` for the outermost frame, for a signal's frame, and for code with no usable table.
    #[inline(never)]
    pub fn at(address: usize) -> Option<Self> {
        with_entry(address, |tables, entry| Self::from_entry(tables, entry, address))
    }

    #[inline(never)]
    pub fn from_entry(tables: &Tables<'_>, entry: &Entry<'_>, address: usize) -> Option<Self> {
        if entry.is_signal_trampoline() {
            return None;
        }
        let mut context = UnwindContext::<usize, Storage>::new_in();
        let row = entry
            .unwind_info_for_address(&tables.section, &tables.bases, &mut context, address as u64)
            .ok()?;
        let cfa = match *row.cfa() {
            CfaRule::RegisterAndOffset { register, offset } => Value::new(register, offset, false),
            CfaRule::Expression(expression) => Value::parse(tables, expression),
        }?;
        let saved = |register| match row.register(register) {
            None | Some(RegisterRule::SameValue) => Some(None),
            Some(RegisterRule::Offset(offset)) => {
                Some(Some(Value { base: Base::Cfa, offset, is_stored: true }))
            }
            Some(RegisterRule::Expression(expression)) => {
                let place = Value::parse(tables, expression).filter(|place| !place.is_stored)?;
                Some(Some(Value { is_stored: true, ..place }))
            }
            _ => None,
        };
        let return_address = saved(entry.cie().return_address_register())?;
        Some(Self { cfa, frame_pointer: saved(FRAME_POINTER)?, return_address })
    }

    pub fn needs_frame_pointer(&self) -> bool {
        let values = [Some(self.cfa), self.frame_pointer, self.return_address];
        values.into_iter().flatten().any(|value| value.base == Base::FramePointer)
    }

    pub fn has_fixed_size(&self) -> bool {
        self.cfa.base == Base::StackPointer && !self.cfa.is_stored
    }

    /// The caller of `frame`. Each caller lies higher on the stack, so every walk ends.
    pub fn apply(&self, frame: Registers, memory: &mut Memory) -> Option<Registers> {
        let mut evaluate = |value: Value, cfa| {
            let base = match value.base {
                Base::StackPointer => Some(frame.stack),
                Base::FramePointer => frame.frame_pointer,
                Base::Cfa => cfa,
            };
            let sum = base?.checked_add_signed(value.offset as isize)?;
            if value.is_stored { memory.read(sum) } else { Some(sum) }
        };
        let stack = evaluate(self.cfa, None)?;
        let address = unsigned(match self.return_address {
            Some(value) => evaluate(value, Some(stack)),
            None => frame.interrupted,
        }?);
        let frame_pointer = match self.frame_pointer {
            Some(value) => Some(evaluate(value, Some(stack))?),
            None => frame.frame_pointer,
        };
        // On aarch64, an interrupted function may have used no stack.
        let is_higher =
            stack > frame.stack || (stack == frame.stack && frame.interrupted.is_some());
        (is_higher && address != 0).then_some(Registers {
            address,
            stack,
            frame_pointer,
            interrupted: None,
        })
    }
}
