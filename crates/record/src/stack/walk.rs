//! Walks the stack: by cached frame sizes if it can, else by unwind tables, and last by frame pointers.

use super::caller::Caller;
use super::memory::{self, Memory, WORD};
use super::registers::Registers;
use super::rules::{Rule, has_tables};
use super::{cache, frame_pointers, shapes, signals, unindexed};
use crate::errno::keeping_errno;
use crate::format::{BRIEF_FRAMES, Word};

const INNERMOST: usize = 6;

/// Ends a walk that a damaged signal frame leads in a circle.
const MAX_DEPTH: usize = 1 << 20;

/// Comes before the first walk.
pub(crate) fn prepare() {
    cache::allocate();
    memory::find_main_stack();
    unindexed::prepare();
}

/// Where a lock is being taken: return addresses, up to the first 0.
#[derive(Default)]
pub struct BriefStack(pub(crate) [u64; BRIEF_FRAMES]);

impl BriefStack {
    #[inline(never)]
    pub(crate) fn read(&mut self, caller: Caller) {
        if shapes::read(caller, caller.memory(), &mut self.0).is_none() {
            self.walk(caller);
        }
    }

    #[inline(never)]
    fn walk(&mut self, caller: Caller) {
        let mut sizes = [0; BRIEF_FRAMES - 1];
        *self = Self::default();
        if caller.walk_by_cache(&mut self.0, |index, size| sizes[index] = size).is_some() {
            shapes::insert(caller, sizes, &self.0);
        } else {
            let count = caller.unwind(&mut self.0);
            self.0[count..].fill(0);
        }
    }

    /// Enough frames to tell one call from another, even through the wrappers of unoptimised C++.
    #[inline]
    pub(crate) fn innermost(&self) -> [u64; INNERMOST] {
        core::array::from_fn(|at| self.0[at])
    }

    /// Whether a stored stack has the same [`Self::innermost`] frames.
    #[inline(always)]
    pub(crate) fn is_innermost_of(&self, frames: &[Word]) -> bool {
        let same = |(ours, theirs): (u64, &Word)| ours == theirs.get();
        match frames.first_chunk::<INNERMOST>() {
            Some(frames) => self.innermost().into_iter().zip(frames).all(same),
            None => self.0[frames.len()] == 0 && self.innermost().into_iter().zip(frames).all(same),
        }
    }
}

impl Caller {
    /// Fills `frames`, which is not empty, with return addresses from here up. Returns how many.
    #[inline]
    pub(crate) fn walk(self, frames: &mut [u64]) -> usize {
        self.walk_by_cache(frames, |_, _| ()).unwrap_or_else(|| self.unwind(frames))
    }

    /// [`Self::walk`], unless a frame is not in the cache. `visit` gets each frame's index and size.
    #[inline(always)]
    fn walk_by_cache(
        self,
        frames: &mut [u64],
        mut visit: impl FnMut(usize, usize),
    ) -> Option<usize> {
        let (mut frame, mut memory) = (self, self.memory());
        for count in 1..frames.len() {
            frames[count - 1] = frame.address as u64;
            let size = cache::size_of_frame(frame)?;
            if size == cache::OUTERMOST {
                return Some(count);
            }
            visit(count - 1, size);
            frame.stack += size;
            frame.address = memory.read(frame.stack - WORD)?;
        }
        frames[frames.len() - 1] = frame.address as u64;
        Some(frames.len())
    }

    /// Walks the whole stack, and appends each return address that the first `count` of `frames`
    /// lack, while there is room. Returns the new count. It stops at code without unwind tables.
    pub(crate) fn add_missing(self, frames: &mut [u64], mut count: usize) -> usize {
        // Returns whether there is room for more.
        let mut add = |address: usize| {
            if !frames[..count].contains(&(address as u64)) {
                (frames[count], count) = (address as u64, count + 1);
            }
            count < frames.len()
        };
        let (mut frame, mut memory) = (self, self.memory());
        while let Some(size) = cache::size_of_frame(frame) {
            if size == cache::OUTERMOST {
                return count;
            }
            frame.stack += size;
            let Some(address) = memory.read(frame.stack - WORD) else { break };
            frame.address = address;
            if !add(address) {
                return count;
            }
        }
        keeping_errno(|| Walk::new(self, &mut []).visit_all(add));
        count
    }

    #[inline]
    fn memory(self) -> Memory {
        // SAFETY: the call put a frame just under the caller's stack pointer. A script's stack has no
        // cached size and is not unwound, so nothing is read for it.
        unsafe { Memory::around(self.stack.wrapping_sub(1)) }
    }

    /// As [`Self::walk`], without reading the cache.
    #[cold]
    #[inline(never)]
    pub(super) fn unwind(self, frames: &mut [u64]) -> usize {
        frames[0] = self.address as u64;
        if self.is_script() {
            return 1;
        }
        let mut walk = Walk::new(self, frames);
        keeping_errno(|| walk.run());
        walk.count
    }

    /// The frame pointer as it was at the call, found by unwinding the library's own frames.
    #[inline(never)]
    fn frame_pointer(self) -> Option<usize> {
        let (mut frame, mut memory) = (Registers::here(), self.memory());
        while frame.stack < self.stack {
            frame = Rule::at(frame.instruction())?.apply(frame, &mut memory)?;
        }
        frame.frame_pointer.filter(|_| frame.stack == self.stack)
    }
}

struct Walk<'a> {
    start: Caller,
    /// The last of the `count` frames that have been found.
    frame: Registers,
    memory: Memory,
    frames: &'a mut [u64],
    count: usize,
    /// Whether the size of `frame` follows from its address, as [`Self::caller`] has found.
    has_fixed_size: bool,
}

impl<'a> Walk<'a> {
    fn new(start: Caller, frames: &'a mut [u64]) -> Self {
        let (frame, memory) = (Registers::of(start), start.memory());
        Self { start, frame, memory, frames, count: 1, has_fixed_size: false }
    }

    /// Gives `visit` each return address instead of storing it, until that returns false.
    fn visit_all(&mut self, mut visit: impl FnMut(usize) -> bool) {
        for _ in 0..MAX_DEPTH {
            let Some(caller) = self.caller() else {
                if has_tables(self.frame.instruction()) {
                    cache::insert(self.frame.frame(), cache::OUTERMOST);
                }
                return;
            };
            self.move_to(caller);
            if !visit(caller.address) {
                return;
            }
        }
    }

    fn run(&mut self) {
        while self.room() > 0
            && let Some(caller) = self.caller()
        {
            self.push(caller);
        }
        if self.room() > 0 && !has_tables(self.frame.instruction()) {
            self.find_frame_pointer();
            frame_pointers::callers(self.frame, self.memory, self.room())
                .for_each(|it| self.push(it));
        }
        if self.room() > 0 {
            cache::insert(self.frame.frame(), cache::OUTERMOST);
        }
    }

    fn room(&self) -> usize {
        self.frames.len() - self.count
    }

    fn caller(&mut self) -> Option<Registers> {
        let rule = Rule::at(self.frame.instruction());
        self.has_fixed_size =
            self.frame.interrupted.is_none() && rule.as_ref().is_some_and(Rule::has_fixed_size);
        let Some(rule) = rule else {
            return signals::interrupted_by(self.frame, &mut self.memory);
        };
        if rule.needs_frame_pointer() {
            self.find_frame_pointer();
        }
        rule.apply(self.frame, &mut self.memory)
    }

    fn find_frame_pointer(&mut self) {
        self.frame.frame_pointer = self.frame.frame_pointer.or_else(|| self.start.frame_pointer());
    }

    fn push(&mut self, caller: Registers) {
        self.move_to(caller);
        self.frames[self.count] = caller.address as u64;
        self.count += 1;
    }

    fn move_to(&mut self, caller: Registers) {
        // Only x86-64 keeps the return address in a fixed place, and a signal's frame does not.
        if cfg!(target_arch = "x86_64")
            && caller.interrupted.is_none()
            && self.memory.read(caller.stack.wrapping_sub(WORD)) == Some(caller.address)
        {
            let insert = if self.has_fixed_size { cache::insert_fixed } else { cache::insert };
            insert(self.frame.frame(), caller.stack - self.frame.stack);
        }
        self.frame = caller;
    }
}
